"""From one recording to its best 10 s epochs (Heiler 2025, 3.3)."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from eegdr_lib.data import artefacts
from eegdr_lib.data.channels import (
    ChannelMatch,
    interpolation_matrix,
    match_channels,
    split_label,
    too_many_to_interpolate,
)
from eegdr_lib.data.continuous import Block, read_blocks
from eegdr_lib.data.ica import Removal, remove_eye_and_heart
from eegdr_lib.data.readers import open_recording
from eegdr_lib.data.recording import Header, Unusable
from eegdr_lib.data.rejection import SEARCHES, find_outlying_epochs
from eegdr_lib.errors import require_choice, require_range
from eegdr_lib.parameters import parse_switch
from eegdr_lib.spectra import BANDS, CHANNELS, EPOCH_SAMPLES, FREQS, in_band, welch
from eegdr_lib.storage import fingerprint

# Volts, for the median channel. Narrower than a factor of 1000, so a wrong unit cannot hide.
PLAUSIBLE_SD = (0.5e-6, 400e-6)
REJECTIONS = ("annotated", "muscle", "autoreject")
_PROBE_SAMPLES = 512


@dataclass(frozen=True)
class Cleaning:
    channels: tuple[str, ...] = CHANNELS
    interpolate: bool = False
    rescale: bool = False
    ica: bool = True
    muscle_db: float = 12.0
    autoreject: str = "exact"
    max_epochs: int = 20

    def __post_init__(self) -> None:
        require_range("muscle_db", self.muscle_db, 1, 1000)
        require_range("max_epochs", self.max_epochs, 1, 1000)
        require_choice("autoreject", self.autoreject, SEARCHES)
        for switch in ("interpolate", "rescale", "ica"):
            object.__setattr__(self, switch, parse_switch(switch, getattr(self, switch)))


@dataclass(frozen=True)
class CleanedBlock:
    before: np.ndarray  # (channel, time): filtered and re-referenced, before ICA
    removal: Removal
    epochs: np.ndarray  # (epoch, channel, time)
    onsets: np.ndarray
    rejections: np.ndarray  # per epoch: one of REJECTIONS, or ""
    notes: list[str]


def _unit_factor(eeg: np.ndarray, rescale: bool) -> float:
    typical = float(np.median(artefacts.robust_sd(eeg)))
    if PLAUSIBLE_SD[0] <= typical <= PLAUSIBLE_SD[1]:
        return 1.0
    if typical < 1e-19:
        raise Unusable("flat: most channels hold no signal")
    if rescale:
        return 1000.0 ** round(np.log10(15e-6 / typical) / 3)
    raise Unusable(
        f"implausible amplitude: channels vary by {typical * 1e6:.3g} µV, so the unit is probably "
        "wrong or blank (the setting `rescale` corrects it by a power of 1000)"
    )


def _complete_channels(
    eeg: np.ndarray, header: Header, match: ChannelMatch, settings: Cleaning
) -> tuple[np.ndarray, list[str]]:
    """All wanted channels, with the bad and absent ones interpolated if that is allowed."""
    present = list(match.eeg)
    bad = {present[index]: fault for index, fault in artefacts.find_bad_channels(eeg).items()}
    bad |= {name: "marked bad" for name, index in match.eeg.items() if index in header.marked_bad}
    bad |= {name: "missing" for name in settings.channels if name not in present}
    if not bad:
        return eeg, []
    listing = ", ".join(f"{name} ({fault})" for name, fault in bad.items())
    if not settings.interpolate or too_many_to_interpolate(len(bad), len(settings.channels)):
        raise Unusable(f"bad channels: {listing}")
    whole = np.zeros((len(settings.channels), eeg.shape[1]))
    whole[[settings.channels.index(name) for name in present]] = eeg
    return interpolation_matrix(settings.channels, list(bad)) @ whole, [f"interpolated {listing}"]


def clean_block(
    block: Block, header: Header, match: ChannelMatch, settings: Cleaning, seed: int
) -> CleanedBlock:
    factor = _unit_factor(block.eeg, settings.rescale)
    eeg, notes = _complete_channels(block.eeg * factor, header, match, settings)
    if factor != 1:
        notes.append(f"implausible amplitude, multiplied by {factor:g}")
    before = eeg - eeg.mean(axis=0)
    if np.median(artefacts.robust_sd(before)) < 0.05e-6:
        raise Unusable("flat after re-referencing: all channels carry the same signal")

    removal = Removal.nothing(before)
    if settings.ica:
        removal = remove_eye_and_heart(before, block.eog, block.ecg, settings.channels, seed)

    samples = block.epoch_starts[:, None] + np.arange(EPOCH_SAMPLES)
    epochs = removal.eeg[:, samples].swapaxes(0, 1)
    rejections = np.full(len(epochs), "", dtype=object)
    muscle = artefacts.find_muscle(removal.eeg, settings.muscle_db)
    rejections[muscle[samples].any(axis=1)] = "muscle"
    rejections[block.annotated[samples].any(axis=1)] = "annotated"
    left = np.flatnonzero(rejections == "")
    outlying = find_outlying_epochs(epochs[left], settings.channels, settings.autoreject, seed)
    rejections[left[outlying]] = "autoreject"
    return CleanedBlock(before, removal, epochs, block.times[block.epoch_starts], rejections, notes)


def beta_alpha_ratio(psd: np.ndarray) -> np.ndarray:
    """Per epoch of (epoch, channel, freq). Low when relaxed and free of muscle."""
    beta, alpha = (psd[..., in_band(FREQS, *BANDS[name])] for name in ("beta", "alpha"))
    return beta.sum(axis=(1, 2)) / alpha.sum(axis=(1, 2))


def _calmest(signal: np.ndarray, onsets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    if len(signal) <= count:
        return signal, onsets
    best = np.sort(np.argsort(beta_alpha_ratio(welch(signal)), kind="stable")[:count])
    return signal[best], onsets[best]


def _probe(block: Block) -> np.ndarray:
    """A unit vector that is the same for the same signal, whatever its format, gain or name."""
    steps = np.diff(block.eeg[:3] - block.eeg[1:4], axis=1)[:, 256 : 256 + _PROBE_SAMPLES]
    steps = np.pad(steps, [(0, 3 - len(steps)), (0, 0)]).ravel()
    return (steps / (np.linalg.norm(steps) + 1e-30)).astype(np.float32)


def _header_notes(header: Header, match: ChannelMatch) -> list[str]:
    notes = []
    if header.unitless & set(match.eeg.values()):
        notes.append("blank or unknown unit, read as µV")
    if match.repeated:
        notes.append(f"repeated channels, first used: {', '.join(match.repeated)}")
    if {"A1", "A2"} <= {split_label(header.names[index])[1] for index in match.eeg.values()}:
        notes.append("channels are referenced to different ears")
    return notes


def first_block(path: Path, settings: Cleaning, seed: int) -> CleanedBlock:
    """The first usable block of a recording, with its intermediate steps, to look at."""
    reader = open_recording(path)
    match = match_channels(reader.header, settings.channels, settings.interpolate)
    fault = Unusable("no unbroken stretch of 10 s")
    for block in read_blocks(reader, match):
        try:
            return clean_block(block, reader.header, match, settings, seed)
        except Unusable as reason:
            fault = reason
    raise fault


def clean_recording(path: Path, settings: Cleaning, seed: int) -> xr.Dataset:
    """signal, psd and onset of the kept epochs; counts and notes as attributes. Or Unusable."""
    reader = open_recording(path)
    header = reader.header
    match = match_channels(header, settings.channels, settings.interpolate)
    signal = np.empty((0, len(settings.channels), EPOCH_SAMPLES), np.float32)
    onsets, counts, faults = np.empty(0), Counter[str](), []
    notes, mains, probe = _header_notes(header, match), [], None
    for block in read_blocks(reader, match):
        try:
            cleaned = clean_block(block, header, match, settings, seed)
        except Unusable as fault:  # one loose electrode should not cost a whole night
            faults.append(fault)
            notes.append(f"left out {block.times[0]:.0f}-{block.times[-1]:.0f} s: {fault}")
            continue
        probe = _probe(block) if probe is None else probe
        good = cleaned.rejections == ""
        signal, onsets = _calmest(
            np.concatenate([signal, cleaned.epochs[good].astype(np.float32)]),
            np.concatenate([onsets, cleaned.onsets[good]]),
            int(settings.max_epochs),
        )
        counts.update([*cleaned.rejections, *cleaned.removal.kinds])
        notes += cleaned.notes
        mains.append(block.mains_db)
    if probe is None:
        raise faults[0] if faults else Unusable("flat or broken up: no unbroken stretch of 10 s")

    rejected = sum(counts[cause] for cause in REJECTIONS)
    report = {
        "epochs_found": counts[""] + rejected,
        "epochs_kept": len(signal),
        "epochs_rejected": rejected,
        **{f"rejected_{cause}": counts[cause] for cause in REJECTIONS},
        "eye_components": counts["eye"],
        "heart_components": counts["heart"],
        "sfreq": max(header.rates[index] for index in match.eeg.values()),
        "duration_s": header.duration,
        "channel_set": "set-" + fingerprint(sorted(header.names))[:6],
        "mains_db": float(np.median(mains)),
        "notes": "; ".join(list(dict.fromkeys(notes))[:8]),
    }
    if not len(signal):
        causes = ", ".join(f"{counts[cause]} {cause}" for cause in REJECTIONS if counts[cause])
        return xr.Dataset(attrs={**report, "reason": f"every epoch was rejected ({causes})"})
    variables = {
        "signal": (("epoch", "channel", "time"), signal),
        "psd": (("epoch", "channel", "freq"), welch(signal.astype(float)).astype(np.float32)),
        "onset": ("epoch", onsets),
        "probe": ("sample", probe),
    }
    return xr.Dataset(variables, attrs={**report, "reason": ""})
