"""A recording as blocks of filtered, evenly sampled signal, in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from eegdr_lib.data.artefacts import dead_spans, mains_decibels
from eegdr_lib.data.channels import ChannelMatch
from eegdr_lib.data.readers import breaks_and_bad_spans
from eegdr_lib.data.recording import Reader
from eegdr_lib.spectra import EPOCH_SAMPLES, SFREQ

MAX_BLOCK_SECONDS = 1800
MAX_BLOCK_VALUES = 40_000_000


@dataclass(frozen=True)
class Block:
    """Unbroken stretches, each filtered alone and then joined end to end, at 128 Hz."""

    eeg: np.ndarray  # (channel, time), the channels of ChannelMatch.eeg
    eog: np.ndarray
    ecg: np.ndarray
    times: np.ndarray  # s from the start of the recording's signal
    edges: np.ndarray  # samples at which the stretches start, and the last one ends
    annotated: np.ndarray  # samples inside a BAD annotation
    mains_db: float

    @property
    def epoch_starts(self) -> np.ndarray:
        """No epoch crosses from one stretch to the next."""
        stretches = pairwise(self.edges)
        return np.concatenate(
            [np.arange(a, b - EPOCH_SAMPLES + 1, EPOCH_SAMPLES) for a, b in stretches]
        )


def unbroken_spans(
    start: float, stop: float, holes: list[tuple[float, float]], shortest: float
) -> list[tuple[float, float]]:
    """What is left of start..stop between the holes. A hole may have no length."""
    spans = []
    for opens, closes in [*sorted(holes), (stop, stop)]:
        if min(opens, stop) - start >= shortest - 1e-6:
            spans.append((start, min(opens, stop)))
        start = max(start, closes)
    return spans


def resample(signal: np.ndarray, rate: float, new_rate: float, length: int) -> np.ndarray:
    """Fourier resampling of the last axis to `length` samples: its pass band is exactly flat."""
    import scipy.fft
    import scipy.signal

    # Padding by whole seconds keeps the ratio exact, and mirroring keeps the edges from ringing.
    seconds = scipy.fft.next_fast_len(math.ceil(signal.shape[-1] / rate) + 4, real=True)
    before = round(2 * rate)
    after = round(seconds * rate) - before - signal.shape[-1]
    centred = signal - signal.mean(axis=-1, keepdims=True)
    padded = np.pad(centred, [(0, 0)] * (signal.ndim - 1) + [(before, after)], mode="reflect")
    resampled = scipy.signal.resample(padded, round(seconds * new_rate), axis=-1)
    return resampled[..., round(2 * new_rate) :][..., :length]


def resampled_span(
    signals: list[np.ndarray], rates: list[float], start: float, stop: float, new_rate: float
) -> np.ndarray:
    """(channel, time) from `start` to `stop` seconds of signals that each have their own rate."""
    length, pieces = int((stop - start) * new_rate + 1e-6), []
    for signal, rate in zip(signals, rates):
        piece = np.nan_to_num(signal[round(start * rate) : round(stop * rate)], posinf=0, neginf=0)
        pieces.append(resample(piece, rate, new_rate, length))
    return np.array(pieces)


def _stretch(
    signals: list[np.ndarray], rates: list[float], start: float, stop: float
) -> np.ndarray:
    import mne

    resampled = resampled_span(signals, rates, start, stop, SFREQ)
    return mne.filter.filter_data(resampled, SFREQ, 1.0, 45.0, verbose="error")


def read_blocks(reader: Reader, match: ChannelMatch) -> Iterator[Block]:
    """Blocks of at most 30 minutes. Gaps, padding and stretches under 10 s are left out."""
    channels = [*match.eeg.values(), *match.eye, *match.heart]
    rates, duration = [reader.header.rates[c] for c in channels], reader.header.duration
    breaks, bad_spans = breaks_and_bad_spans(reader)
    longest = max(20.0, min(MAX_BLOCK_SECONDS, MAX_BLOCK_VALUES / sum(rates)))
    edges = np.linspace(0, duration, math.ceil(duration / longest) + 1)
    for origin, end in pairwise([*np.floor(edges[:-1]), duration]):
        signals = reader.read(channels, origin, end)
        rate = max(rates[: len(match.eeg)])
        fastest = [signal for signal, r in zip(signals[: len(match.eeg)], rates) if r == rate]
        holes = dead_spans(fastest, rate) + [(time - origin, time - origin) for time in breaks]
        spans = unbroken_spans(0.0, end - origin, holes, EPOCH_SAMPLES / SFREQ)
        if not spans:
            continue
        stretches = [_stretch(signals, rates, *span) for span in spans]
        lengths = [stretch.shape[1] for stretch in stretches]
        times = np.concatenate(
            [origin + span[0] + np.arange(n) / SFREQ for span, n in zip(spans, lengths)]
        )
        annotated = np.zeros(len(times), bool)
        for opens, closes in bad_spans:
            first, last = np.searchsorted(times, [opens, max(closes, opens + 1 / SFREQ)])
            annotated[first:last] = True
        eeg, eog, ecg = np.split(np.hstack(stretches), np.cumsum([len(match.eeg), len(match.eye)]))
        first, last = (round(time * rate) for time in spans[0])
        mains = mains_decibels([signal[first:last] for signal in fastest], rate)
        yield Block(eeg, eog, ecg, times, np.cumsum([0, *lengths]), annotated, mains)
