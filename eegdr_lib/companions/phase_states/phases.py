"""From recordings to 5 s chunks of instantaneous phase (Furman, 2.2)."""

from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.signal

from eegdr_lib.companions.common import labelled_recordings
from eegdr_lib.data.artefacts import band_pass, runs
from eegdr_lib.data.channels import HEAD_CENTRE, directions, match_channels, mne_info
from eegdr_lib.data.continuous import read_blocks
from eegdr_lib.data.labels import some
from eegdr_lib.data.readers import explain, open_recording
from eegdr_lib.engine import run_tasks
from eegdr_lib.errors import InputError, require_choice
from eegdr_lib.spectra import CHANNELS, SFREQ, welch

CHUNK = 640  # samples: 5 s
DECIMATION = 2


@dataclass
class Chunks:
    phase: np.ndarray  # (chunk, channel, time) at 64 Hz
    psd: np.ndarray  # (chunk, freq), of the signal before the band-pass, averaged over channels
    table: pd.DataFrame  # recording, subject, start_s, stop_s, state, label
    notes: list[str]


@cache
def laplacian(channels: tuple[str, ...]) -> np.ndarray:
    """(channel, channel): the surface Laplacian by spherical splines."""
    import mne

    raw = mne.io.RawArray(np.eye(len(channels)), mne_info(channels), verbose="error")
    sphere = (*HEAD_CENTRE, 0.095)
    return mne.preprocessing.compute_current_source_density(raw, sphere, verbose="error").get_data()


def phase_of(eeg: np.ndarray, channels: tuple[str, ...], band: tuple[float, float]) -> np.ndarray:
    """(..., channel, time) at 128 Hz -> phase in radians at 64 Hz."""
    analytic = scipy.signal.hilbert(laplacian(channels) @ band_pass(eeg, *band))
    return np.angle(analytic[..., ::DECIMATION]).astype(np.float32)


def _chunks(eeg: np.ndarray, start: float, channels: tuple[str, ...], band: tuple) -> list[tuple]:
    phase = phase_of(eeg, channels, band)
    return [
        (
            start + first / SFREQ,
            phase[:, first // DECIMATION : (first + CHUNK) // DECIMATION].copy(),
            welch(eeg[:, first : first + CHUNK] - eeg[:, first : first + CHUNK].mean(axis=0)).mean(
                0
            ),
        )
        for first in range(0, eeg.shape[1] - CHUNK + 1, CHUNK)
    ]


def _read(channels: tuple[str, ...], band: tuple, limit: int, path: Path) -> list[tuple] | str:
    """The first `limit` chunks as (start, phase, psd), or why there are none."""
    found: list[tuple] = []
    try:
        reader = open_recording(path)
        for block in read_blocks(reader, match_channels(reader.header, channels, False)):
            for opens, closes in pairwise(block.edges):
                for first, last in opens + runs(~block.annotated[opens:closes]):
                    if last - first >= CHUNK:
                        found += _chunks(
                            block.eeg[:, first:last], block.times[first], channels, band
                        )
            if len(found) >= limit:
                break
    except Exception as error:  # a damaged file is reported, and costs only itself
        return explain(error, path)
    return found[:limit] or "no unbroken stretch of 10 s"


def _assemble(rows: list[dict], chunks: list[tuple], notes: list[str]) -> Chunks:
    starts, phase, psd = (np.array(column) for column in zip(*chunks))
    table = pd.DataFrame(rows).assign(
        start_s=starts.round(2), stop_s=starts.round(2) + CHUNK / SFREQ
    )
    return Chunks(phase, psd, table, notes)


def load_chunks(
    data: str, channels: tuple[str, ...], band: tuple, task: str | None, limit: int
) -> Chunks:
    """About `limit` chunks in all. With no known states, each recording stands for one."""
    cohort = labelled_recordings(data)
    recordings = cohort.recordings[:: -(-12 * len(cohort.recordings) // limit)]
    tasks = list(dict.fromkeys(name for r in recordings for name in r.labels))
    if task is not None:
        require_choice("task", task, tasks)
    work = partial(_read, channels, band, limit // len(recordings))
    results = dict(run_tasks(work, [recording.path for recording in recordings], "phases"))
    rows, chunks, skipped = [], [], []
    for index, r in enumerate(recordings):
        if isinstance(found := results[index], str):
            skipped.append(f"{r.file} ({found})")
            continue
        label = str(r.labels.get(task or next(iter(tasks), ""), r.subject))
        rows += [
            {"recording": r.file, "subject": r.subject, "state": r.file, "label": label}
        ] * len(found)
        chunks += found
    notes = [f"{len(skipped)} recordings are skipped: {some(skipped)}."] if skipped else []
    if not rows:
        raise InputError(f"No recording in {data} can be used. {notes[0]}")
    return _assemble(rows, chunks, notes)


def simulate_chunks(subjects: int, band: tuple, seed: int, n_chunks: int = 24) -> Chunks:
    """A wave crosses the scalp in one of three directions, and switches every 15 s.

    Power and frequency are the same in all states: only the coupling between channels differs.
    """
    rows, chunks, times = [], [], np.arange(n_chunks * CHUNK) / SFREQ
    lags = 2.0 * directions(CHANNELS) @ np.array([[1, 0, 0], [0, 1, 0], [0, -1, 0]]).T
    for number in range(subjects):
        rng, name = np.random.default_rng([seed, number]), f"simulated-{number + 1}"
        states = np.repeat(np.cumsum(rng.integers(1, 3, -(-n_chunks // 3))) % 3, 3)[:n_chunks]
        carrier = 2 * np.pi * np.mean(band) * times + np.cumsum(rng.normal(0, 0.1, len(times)))
        eeg = np.cos(carrier + lags[:, np.repeat(states, CHUNK)]) + rng.normal(
            0, 1, (19, len(times))
        )
        chunks += _chunks(1e-5 * eeg, 0.0, CHANNELS, band)
        names = [f"state {state + 1}" for state in states]
        rows += [{"recording": name, "subject": name, "state": s, "label": s} for s in names]
    return _assemble(rows, chunks, [])
