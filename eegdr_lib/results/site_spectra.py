"""Each site's mean spectra, read from its study, and who is at more than one site."""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.hierarchy import DisjointSet

from eegdr_lib.core.arrays import blocks
from eegdr_lib.core.errors import InputError
from eegdr_lib.core.progress import progress
from eegdr_lib.core.spectra import MIN_BINS, bins_between, welch
from eegdr_lib.data.common_band import on_common_grid
from eegdr_lib.data.equal_recordings import (
    WAVEFORM_BAND,
    equal_spectra,
    share_a_waveform,
    similar_spectra,
)
from eegdr_lib.data.sources import epochs_fingerprint
from eegdr_lib.results.remembering import remembered
from eegdr_lib.study import Study
from eegdr_lib.study.compared_studies import open_compared
from eegdr_lib.study.matched_sites import MatchedSite, Matching, channels_in_common

_SIGNALS_PER_BLOCK = 32
_SPECTRA_PER_BLOCK = 1024
_NEGLIGIBLE = 1e-5  # of the signal; the rounding of single precision leaves less
_WAVEFORM_CHANNELS = 6
_WAVEFORM_EPOCHS = 40


class SiteSpectra(NamedTuple):
    """Power (row, channel, freq), a row for each of the site's labels, on the site's own grid."""

    site: MatchedSite
    channels: list[str]
    freqs: np.ndarray
    stored: np.ndarray  # with the reference that its study has
    referenced: np.ndarray


def _mean_spectra(folder: str, fingerprint: str, reference: list[int]) -> xr.Dataset:
    """For each recording and condition, at every channel: as stored, and with the `reference`."""
    study = open_compared("", Path(folder))
    epochs, freqs = study.epochs, study.epochs["freq"].values
    stored, referenced = np.zeros((2, len(study.labels), *epochs["psd"].shape[1:]))
    for block in blocks(epochs.sizes["epoch"], _SPECTRA_PER_BLOCK):
        block_psd = epochs["psd"][block].values.astype(float)
        rows = study.row_of_epoch[block]
        np.add.at(stored, rows, block_psd)
        pieces = list(blocks(len(rows), _SIGNALS_PER_BLOCK)) if reference else []
        for piece in progress(pieces, "referencing"):
            signal = epochs["signal"][block][piece].values
            average = signal[:, reference].mean(axis=1, keepdims=True, dtype=float)
            if average.std() > _NEGLIGIBLE * signal.std():  # or else it has this reference already
                block_psd[piece] = welch(signal - average, freqs)
        np.add.at(referenced, rows, block_psd)
    if epochs_fingerprint(study.folder) != fingerprint:
        raise InputError(f"{folder} changed while it was read. Compare again when it is done.")
    counts = np.bincount(study.row_of_epoch)[:, None, None]
    axes = "row", "channel", "freq"
    return xr.Dataset(
        {"stored": (axes, stored / counts), "referenced": (axes, referenced / counts)}
    )


def _positions(site: MatchedSite, channels: list[str]) -> list[int]:
    return [site.channels.index(name) for name in channels]


def read_site_spectra(comparison: Study, matching: Matching, site: MatchedSite) -> SiteSpectra:
    """The comparison's cache keeps the means, so another band or `same` reads no signal again."""
    reference = sorted(_positions(site, matching.reference_of(site)))
    study = site.study
    means = remembered(comparison, _mean_spectra)(str(study.folder), study.fingerprint, reference)
    channels = matching.channels_of(site)
    means = means.isel(row=site.labels.index.to_numpy(), channel=_positions(site, channels))
    freqs = study.epochs["freq"].values
    return SiteSpectra(site, channels, freqs, means["stored"].values, means["referenced"].values)


def _signal(site: MatchedSite, row: int, channels: list[str]) -> np.ndarray:
    epochs = np.flatnonzero(site.study.row_of_epoch == site.labels.index[row])
    signal = site.study.epochs["signal"][epochs[:_WAVEFORM_EPOCHS]].values
    return signal[:, _positions(site, channels)]


def _equal_signals(first: SiteSpectra, second: SiteSpectra) -> Iterator[tuple[int, int]]:
    pair = first, second
    low = max(WAVEFORM_BAND[0], first.freqs[0], second.freqs[0])
    high = min(WAVEFORM_BAND[1], first.freqs[-1], second.freqs[-1])
    with_spectra = [name for name in first.channels if name in second.channels]
    if not with_spectra or bins_between(first.freqs, low, high).sum() < MIN_BINS:
        return
    spectra = []
    for each in pair:
        psd = each.referenced[:, [each.channels.index(name) for name in with_spectra]]
        spectra.append(psd[..., bins_between(each.freqs, low, high)])
    shared = channels_in_common([first.site, second.site])
    stride = max(1, len(shared) // _WAVEFORM_CHANNELS)
    channels = shared[::stride]
    for rows in similar_spectra(*spectra):
        signals = [_signal(each.site, row, channels) for each, row in zip(pair, rows)]
        if share_a_waveform(signals[0], signals[1], (low, high)):
            yield rows


def _equal_rows(first: SiteSpectra, second: SiteSpectra, grid: np.ndarray) -> list[tuple[int, int]]:
    # As stored, since spectra that were exported from a study of signals have its reference.
    shapes = [on_common_grid(s.stored.mean(axis=1), s.freqs, grid) for s in (first, second)]
    rows = equal_spectra(*shapes)
    if first.site.study.epoch_seconds and second.site.study.epoch_seconds:
        rows += _equal_signals(first, second)
    return rows


def people_at_sites(
    matching: Matching, spectra: list[SiteSpectra], grid: np.ndarray
) -> dict[str, pd.Series]:
    """For each site, the person of each row. One who is at several has the first site's name."""
    ids = {site.name: site.study.name + "/" + site.labels["subject"] for site in matching.sites}
    all_ids = pd.concat(ids.values()).unique()
    people = DisjointSet(all_ids)
    for site_names in matching.names.sharing_ids:
        first_with_id: dict[str, str] = {}
        for site in matching.sites:
            if site.name in site_names:
                for subject, person in zip(site.labels["subject"], ids[site.name]):
                    people.merge(first_with_id.setdefault(subject, person), person)
    for first, second in combinations(spectra, 2):
        if first.site.study is second.site.study:  # it has dropped its own duplicates
            continue
        for first_row, second_row in _equal_rows(first, second, grid):
            people.merge(
                ids[first.site.name].iloc[first_row], ids[second.site.name].iloc[second_row]
            )
    names: dict[str, str] = {}
    name_of_id = {person: names.setdefault(people[person], person) for person in all_ids}
    return {site: site_ids.map(name_of_id) for site, site_ids in ids.items()}
