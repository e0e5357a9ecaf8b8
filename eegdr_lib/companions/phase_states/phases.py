"""From recordings, real or simulated, to 5 s chunks of instantaneous phase (Furman, 2.2).

The signal is filtered to one band and sharpened by the surface Laplacian, and the Hilbert transform
gives each channel's phase. Each chunk belongs to a state: a planted one if it is simulated, and
else the recording that it comes from.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
import pandas as pd
import scipy.signal

from eegdr_lib.companions.common import all_name_a_subject, labelled_recordings
from eegdr_lib.core.engine import run_all
from eegdr_lib.core.errors import InputError, require_choice
from eegdr_lib.core.parsing import parse_list, parse_ranges
from eegdr_lib.core.spectra import SFREQ, welch
from eegdr_lib.data.artefacts import band_pass, runs
from eegdr_lib.data.channels import HEAD_CENTRE, directions, mne_info, parse_channels
from eegdr_lib.data.continuous import annotated, read_blocks
from eegdr_lib.data.labels import abridged
from eegdr_lib.data.readers import explain, open_recording

CHUNK = 640  # samples: 5 s
DECIMATION = 2
_HEAD_RADIUS = 0.095  # m
_CHUNKS_PER_RECORDING = 12  # recordings are left out until the others may have about as many
_WAVE_DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [0, -1, 0]])  # one for each simulated state
_CHUNKS_PER_STATE = 3  # before a simulated state changes


@dataclass
class Chunks:
    phase: np.ndarray  # (chunk, channel, time) at 64 Hz
    psd: np.ndarray  # (chunk, freq), of the signal before the band-pass, averaged over channels
    table: pd.DataFrame  # recording, subject, start_s, stop_s, state, label
    notes: list[str]
    channels: tuple[str, ...]
    subjects_known: bool = True  # False if files stand in for them


class _Chunk(NamedTuple):
    start: float  # s
    phase: np.ndarray
    psd: np.ndarray


@cache
def laplacian(channels: tuple[str, ...]) -> np.ndarray:
    """(channel, channel): the surface Laplacian by spherical splines."""
    raw = mne.io.RawArray(np.eye(len(channels)), mne_info(channels), verbose="error")
    sphere = (*HEAD_CENTRE, _HEAD_RADIUS)
    return mne.preprocessing.compute_current_source_density(raw, sphere, verbose="error").get_data()


def phase_of(eeg: np.ndarray, channels: tuple[str, ...], band: tuple[float, float]) -> np.ndarray:
    """(..., channel, time) at 128 Hz -> phase in radians at 64 Hz."""
    analytic = scipy.signal.hilbert(laplacian(channels) @ band_pass(eeg, *band))
    return np.angle(analytic[..., ::DECIMATION]).astype(np.float32)


def _parse_band(band: object) -> tuple[float, float]:
    return parse_ranges("phase_band", {"band": parse_list(band)})["band"]


def _cut(eeg: np.ndarray, start: float, channels: tuple[str, ...], band: tuple) -> list[_Chunk]:
    """The chunks of an unbroken stretch that begins `start` seconds into its recording."""
    phase = phase_of(eeg, channels, band)
    chunks = []
    for first in range(0, eeg.shape[1] - CHUNK + 1, CHUNK):
        chunk_phase = phase[:, first // DECIMATION : (first + CHUNK) // DECIMATION].copy()
        signal = eeg[:, first : first + CHUNK]
        psd = welch(signal - signal.mean(axis=0)).mean(axis=0)
        chunks.append(_Chunk(start + first / SFREQ, chunk_phase, psd))
    return chunks


def _cut_block(raw: mne.io.BaseRaw, channels: tuple[str, ...], band: tuple) -> list[_Chunk]:
    """The chunks of one block of a recording, none of which crosses a break or a bad span."""
    log = raw.info["temp"]
    eeg = raw.filter(1.0, 45.0, picks="all", verbose="error").get_data(channels)
    chunks = []
    for left_edge, right_edge in pairwise(log.edges):
        is_good = ~annotated(raw)[left_edge:right_edge]
        for first, last in left_edge + runs(is_good):
            if last - first >= CHUNK:
                chunks += _cut(eeg[:, first:last], log.times[first], channels, band)
    return chunks


def _read(channels: tuple[str, ...], band: tuple, limit: int, path: Path) -> list[_Chunk] | str:
    """A recording's first `limit` chunks, or the reason why it has none."""
    chunks: list[_Chunk] = []
    try:
        for raw in read_blocks(
            open_recording(path), channels, interpolate=False, epoch_seconds=CHUNK / SFREQ
        ):
            chunks += _cut_block(raw, channels, band)
            if len(chunks) >= limit:
                break
    except Exception as error:  # a damaged file is reported, and the others are still used
        return explain(error, path)
    return chunks[:limit] or f"no unbroken stretch of {CHUNK / SFREQ:g} s"


def _assemble(rows: list[tuple], chunks: list[_Chunk], notes: list[str], channels: tuple) -> Chunks:
    starts = np.array([chunk.start for chunk in chunks]).round(2)
    table = pd.DataFrame(rows, columns=["recording", "subject", "state", "label"])
    table = table.assign(start_s=starts, stop_s=starts + CHUNK / SFREQ)
    phase = np.array([chunk.phase for chunk in chunks])
    psd = np.array([chunk.psd for chunk in chunks])
    return Chunks(phase, psd, table, notes, channels)


def load_chunks(data: str, channels: object, band: tuple, task: str | None, limit: int) -> Chunks:
    """5 s chunks of phase. With no known states, each recording stands for one.

    Parameters
    ----------
    data : path
    channels : list of str or None
    band : (float, float)
        In Hz.
    task : str or None
        The label to note for each chunk.
    limit : int
        About how many chunks in all.

    Returns
    -------
    Chunks
        phase (chunk, channel, 320) in radians at 64 Hz, psd (chunk, 177) in V²/Hz, and a
        table.
    """
    channels = parse_channels(channels)
    cohort = labelled_recordings(data)
    stride = math.ceil(_CHUNKS_PER_RECORDING * len(cohort.recordings) / limit)
    recordings = cohort.recordings[::stride]
    tasks = list(dict.fromkeys(name for recording in recordings for name in recording.labels))
    if task is not None:
        require_choice("task", task, tasks)
    label_name = task or next(iter(tasks), "")
    read = partial(_read, channels, _parse_band(band), limit // len(recordings))
    results = run_all(read, [recording.path for recording in recordings], "phases")
    rows = []
    chunks = []
    skipped = []
    for recording, chunks_or_problem in zip(recordings, results):
        if isinstance(chunks_or_problem, str):
            skipped.append(f"{recording.file} ({chunks_or_problem})")
            continue
        state = recording.file
        label = str(recording.labels.get(label_name, recording.subject))
        rows += [(recording.file, recording.subject, state, label)] * len(chunks_or_problem)
        chunks += chunks_or_problem
    notes = [f"{len(skipped)} recordings are skipped: {abridged(skipped)}."] if skipped else []
    if not rows:
        raise InputError(f"No recording in {data} can be used. {notes[0]}")
    assembled = _assemble(rows, chunks, notes, channels)
    return replace(assembled, subjects_known=all_name_a_subject(cohort, recordings))


def _random_states(n_chunks: int, rng: np.random.Generator) -> np.ndarray:
    """A state number for each chunk. Every change leads to one of the other states."""
    n_states = len(_WAVE_DIRECTIONS)
    jumps = rng.integers(1, n_states, math.ceil(n_chunks / _CHUNKS_PER_STATE))
    visited = np.cumsum(jumps) % n_states
    return np.repeat(visited, _CHUNKS_PER_STATE)[:n_chunks]


def simulate_chunks(
    subjects: int, band: tuple, seed: int, n_chunks: int = 24, channels: object = None
) -> Chunks:
    """A simulated wave crosses the scalp in one of three directions, and switches every 15 s.

    Power and frequency are the same in all states: only the coupling between channels
    differs.

    Parameters
    ----------
    subjects : int
    band : (float, float)
        In Hz.
    seed : int
    n_chunks : int
        For each subject.
    channels : list of str or None
        None is the 19 of the 10-20 system.

    Returns
    -------
    Chunks
        phase (chunk, channel, 320) in radians at 64 Hz, psd (chunk, 177) in V²/Hz, and a
        table.
    """
    band = _parse_band(band)
    channels = parse_channels(channels)
    times = np.arange(n_chunks * CHUNK) / SFREQ
    lags = 2.0 * directions(channels) @ _WAVE_DIRECTIONS.T  # (channel, state) in radians
    rows = []
    chunks = []
    for number in range(subjects):
        rng = np.random.default_rng([seed, number])
        name = f"simulated-{number + 1}"
        states = _random_states(n_chunks, rng)
        drift = np.cumsum(rng.normal(0, 0.1, len(times)))
        carrier = 2 * np.pi * np.mean(band) * times + drift
        wave = np.cos(carrier + lags[:, np.repeat(states, CHUNK)])
        eeg = 1e-5 * (wave + rng.normal(0, 1, wave.shape))
        chunks += _cut(eeg, 0.0, channels, band)
        rows += [(name, name, f"state {state + 1}", f"state {state + 1}") for state in states]
    return _assemble(rows, chunks, [], channels)
