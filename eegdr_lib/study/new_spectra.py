"""Spectra from outside a study, put on the study's own grid and channels.

They come from a file of spectra, or from a recording that is placed in a study of spectra.
A recording may lack some of the study's channels, as long as enough are left to compare it on.
"""

from copy import deepcopy
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib.core.errors import InputError
from eegdr_lib.core.spectra import FREQS
from eegdr_lib.data.channels import MIN_CHANNELS
from eegdr_lib.data.formats.spectra_files import read_spectra_file
from eegdr_lib.data.labels import abridged
from eegdr_lib.data.power_rows import CHANNEL, ONSET, SUBJECT, UNNAMED_CHANNEL, PowerRows
from eegdr_lib.data.power_units import UnitInDoubt
from eegdr_lib.data.spectra_epochs import SpectraEpochs, assemble_epochs
from eegdr_lib.data.spectra_grouping import channel_name
from eegdr_lib.data.tasks import CONDITION, SESSION
from eegdr_lib.study.folder import StudyFolder, channel_list


def _channels_to_read(
    parts: list[PowerRows], wanted: list[str], name: str, fewest: int
) -> list[str]:
    """Those of the study's that the file has. A single channel needs no name, on either side."""
    labels = {label for part in parts for label in part.cells.get(CHANNEL, [""])}
    present = {channel_name(label).casefold(): channel_name(label) for label in sorted(labels)}
    if len(wanted) == len(present) == 1 and UNNAMED_CHANNEL in (*wanted, *present):
        return list(present.values())
    shared = [channel for channel in wanted if channel.casefold() in present]
    if len(shared) < fewest:
        absent = [channel for channel in wanted if channel not in shared]
        raise InputError(
            f"{name} lacks the study's channels {abridged(absent, 19)}: it has {len(shared)} of "
            f"them, and {fewest} are needed. Spectra differ over the scalp, so others cannot stand "
            "in. Make a study of the channels that it has, with `-p channels`."
        )
    return shared


def _assemble(
    study: StudyFolder,
    parts: list[PowerRows],
    channels: list[str],
    spectra_unit: object,
    missing: object,
) -> xr.Dataset:
    def in_unit(unit: object) -> SpectraEpochs:  # assembling uses the rows up
        return assemble_epochs(deepcopy(parts), unit, None, channels, missing, study.freqs)

    try:
        spectra = in_unit(spectra_unit)
    except UnitInDoubt:
        studys_scale = study.epochs.attrs["settings"].get("spectra_unit")
        if studys_scale not in ("db", "log10", "ln"):
            raise
        spectra = in_unit(studys_scale)
    per_epoch = {
        "recording": np.array(spectra.names, object)[spectra.recordings],
        "subject": spectra.cells[SUBJECT].to_numpy(str),
        "session": spectra.cells[SESSION].to_numpy(str),
        "state": spectra.cells[CONDITION].to_numpy(str),
        "onset": pd.to_numeric(spectra.cells[ONSET], errors="coerce").to_numpy(float),
        "fault": spectra.faults,
    }
    variables = {name: ("epoch", values) for name, values in per_epoch.items()}
    all_channels = channel_list(study)
    is_whole = len(channels) == len(all_channels)  # a single one may have another name
    attributes = {
        "power_unit": spectra.power_unit,
        "notes": " ".join(spectra.notes).rstrip("."),
        "absent": () if is_whole else tuple(name for name in all_channels if name not in channels),
    }
    epochs = xr.Dataset(variables, attrs=attributes)
    return epochs.assign(psd=(("epoch", "channel", "freq"), spectra.psd))


def read_new_spectra(study: StudyFolder, path: Path) -> xr.Dataset:
    """psd(epoch, channel, freq) on all of the study's channels.

    Each epoch has its recording, subject, session, state, onset and fault, and can be used if its
    fault is "". Logarithms of unstated base are read as the study's.
    """
    parts = read_spectra_file(path, path.name)
    wanted = channel_list(study)
    channels = _channels_to_read(parts, wanted, path.name, fewest=len(wanted))
    return _assemble(study, parts, channels, None, None)


def spectra_by_recording(
    study: StudyFolder, path: Path, spectra_unit: object = None, missing: object = None
) -> dict[str, xr.Dataset]:
    """As `read_new_spectra`, but each recording is on those of the study's channels that it has.

    The attribute `absent` names the others. A recording with too few keeps its faults.
    """
    parts = read_spectra_file(path, path.name)
    wanted = channel_list(study)
    fewest = min(MIN_CHANNELS, len(wanted))
    in_file = _channels_to_read(parts, wanted, path.name, fewest)

    @cache
    def on_channels(*channels: str) -> xr.Dataset:
        return _assemble(study, parts, list(channels), spectra_unit, missing)

    def is_usable(rows: np.ndarray, *channels: str) -> bool:
        return bool(np.any(on_channels(*channels)["fault"].values[rows] == ""))

    names = on_channels(*in_file)["recording"].values
    recordings = {}
    for name, rows in pd.Series(names).groupby(names, sort=False).indices.items():
        channels = in_file
        if len(in_file) > fewest and not is_usable(rows, *in_file):
            with_power = [channel for channel in in_file if is_usable(rows, channel)]
            channels = with_power if len(with_power) >= fewest else in_file
        recordings[name] = on_channels(*channels).isel(epoch=rows)
    return recordings


def on_study_grid(epochs: xr.Dataset, freqs: np.ndarray) -> xr.Dataset:
    """Welch spectra from 1 Hz on, at `freqs`. For a coarser grid, bins are averaged."""
    psd = epochs["psd"]
    welch_freqs = FREQS[: psd.sizes["freq"]]
    width = max(freqs[1] - freqs[0], FREQS[1] - FREQS[0])
    weights = np.clip(1 - np.abs(welch_freqs[:, None] - freqs) / width, 0, None)
    averaged = psd.values @ (weights / weights.sum(axis=0))
    return epochs.drop_dims("freq").assign(psd=(psd.dims, averaged.astype(psd.dtype)))
