"""Makes a comparison's epoch store: its studies' spectra on shared channels, band and grid.

The store has one mean spectrum for each recording and condition, site after site. Its attributes
describe the sites (see `study.sites`), and say in words what they gave up.
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib.core.errors import InputError
from eegdr_lib.data.common_band import choose_common_band, grid_step, on_common_grid
from eegdr_lib.data.epoch_store import GATHERING, write_epoch_store
from eegdr_lib.data.power_units import RELATIVE
from eegdr_lib.data.same_names import holds_numbers
from eegdr_lib.data.tasks import CONDITION, SESSION
from eegdr_lib.results.given_up import given_up_sentences, needs_relative_power
from eegdr_lib.results.site_spectra import SiteSpectra, people_at_sites, read_site_spectra
from eegdr_lib.store.files import fingerprint, software
from eegdr_lib.store.keys import describe
from eegdr_lib.store.locking import locked
from eegdr_lib.store.watching import note_made
from eegdr_lib.study import Study
from eegdr_lib.study.compared_studies import open_compared
from eegdr_lib.study.folder import note_settings
from eegdr_lib.study.matched_sites import Matching, match_sites
from eegdr_lib.study.sites import site_records, sites_of

__all__ = ["sites_of"]  # chapters import it from here
_SQUARED_VOLTS_PER_SQUARED_MICROVOLT = 1e-12  # relative power is stored on that scale too


def _common_spectra(matching: Matching, spectra: list[SiteSpectra], grid: np.ndarray) -> np.ndarray:
    """(row of all sites, channel, freq). Each row depends on its own recording alone."""
    by_site = [on_common_grid(each.referenced, each.freqs, grid) for each in spectra]
    if matching.takes_mean:
        by_site = [psd.mean(axis=1, keepdims=True) for psd in by_site]
    psd = np.concatenate(by_site)
    if needs_relative_power(matching):
        totals = grid_step(grid) * psd.mean(axis=1, keepdims=True).sum(axis=2, keepdims=True)
        psd *= _SQUARED_VOLTS_PER_SQUARED_MICROVOLT / totals
    return np.ascontiguousarray(psd, np.float32)


def _common_labels(matching: Matching, people: dict[str, pd.Series]) -> dict[str, np.ndarray]:
    """The store's columns that have a value for each row."""
    tables = [
        site.labels.assign(
            recording=site.name + "/" + site.labels["recording"], subject=people[site.name]
        )
        for site in matching.sites
    ]
    labels = pd.concat(tables, ignore_index=True).assign(split="", onset=np.nan)
    for name in (CONDITION, SESSION):
        if name not in labels:
            labels[name] = ""
    positions = labels.groupby("recording").cumcount().astype(str)
    labels["epoch_id"] = labels["recording"] + "#" + positions
    return {
        str(name): column.to_numpy(float)
        if holds_numbers(column)
        else column.fillna("").to_numpy(object)
        for name, column in labels.items()
    }


def _describe_sites(matching: Matching, people: dict[str, pd.Series]) -> list[dict[str, Any]]:
    records = []
    start = 0
    for site in matching.sites:
        copies = {
            other: (start + np.flatnonzero(people[site.name].isin(people[other]))).tolist()
            for other in people
            if other != site.name
        }
        records.append(
            {
                "name": site.name,
                "start": start,
                "stop": start + len(site.labels),
                "tasks": [[name, list(task.classes)] for name, task in site.tasks.items()],
                "covariates": site.covariates,
                "copies": copies,
                "simulated": bool(site.study.epochs.attrs["simulated"]),
                "has_signals": bool(site.study.epoch_seconds),
                "study": site.study.name,
                "study_rows": site.labels.index.tolist(),
                "study_channels": site.channels,
                "channels": matching.channels_of(site),
                "reference": matching.reference_of(site),
            }
        )
        start += len(site.labels)
    return records


def _all_tasks(matching: Matching) -> list[list]:
    """Each task with the classes of all the sites that support it."""
    classes: dict[str, set[str]] = {}
    for site in matching.sites:
        for name, task in site.tasks.items():
            classes.setdefault(name, set()).update(task.classes)
    return [[name, sorted(of_task)] for name, of_task in classes.items()]


def _recording_rows(sites: list[dict], labels: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    rows = {}
    for site in sites:
        copies = {other: set(copied_rows) for other, copied_rows in site["copies"].items()}
        for row in range(site["start"], site["stop"]):
            rows[labels["recording"][row]] = {
                "file": labels["recording"][row],
                "subject": labels["subject"][row],
                "status": "used",
                "study": site["name"],
                "also_in": ", ".join(other for other in copies if row in copies[other]),
            }
    return list(rows.values())


def make_common_ground(
    study: Study,
    same: object = None,
    band: object = None,
    channels: object = None,
    conditions: object = None,
    rereference: object = True,
) -> None:
    """Put a comparison's studies on their common ground, and store that as its epochs.

    Parameters
    ----------
    study : Study
        One that `eegdr compare` made. The studies that it compares are only read.
    same : str, dict or None
        Names that mean the same, such as "AD=alzheimer,diagnosis=group": of classes, labels or
        channels. "subject=subject" says that equal subject ids are the same person.
    band : (float, float), str or None
        In Hz. By default as much of 2-30 Hz as every study covers without a steep filter.
    channels : list of str, str or None
        Some of the shared ones; by default all. "mean" takes each study's mean over its own.
    conditions : list of str, str or None
        Those to use, in the studies that name any; by default all.
    rereference : bool
        Whether signals are referenced to the average of the shared channels.
    """
    settings = study.settings
    if not settings.compared:
        raise InputError(f"{study.path} is not a comparison. `eegdr compare` makes one.")
    note_settings(study, "compared", "by", "tasks", "methods")
    options = {"same": same, "band": band, "channels": channels, "conditions": conditions}
    options["rereference"] = rereference
    matching = match_sites(settings, **options)
    spectra = [read_site_spectra(study, matching, site) for site in matching.sites]
    grid, on_band = choose_common_band(
        {each.site.name: each.referenced.mean(axis=1) for each in spectra},
        {each.site.name: each.freqs for each in spectra},
        matching.band,
    )
    people = people_at_sites(matching, spectra, grid)
    psd = _common_spectra(matching, spectra, grid)
    labels = _common_labels(matching, people)
    sites = _describe_sites(matching, people)

    studies = {site.study.name: site.study for site in matching.sites}
    unit = RELATIVE if needs_relative_power(matching) else matching.sites[0].study.power_unit
    content = fingerprint(
        hashlib.sha256(psd.data).hexdigest(), labels["epoch_id"], matching.channels, grid
    )
    attributes = {
        "signals": content,  # latents depend on this alone, so a corrected label redoes no fit
        "content": content,
        "power_unit": unit,
        "simulated": any(site["simulated"] for site in sites),
        "data_name": ", ".join(studies),
        "tasks": _all_tasks(matching),
        "skipped_tasks": {},
        "notes": [],
        "recordings": _recording_rows(sites, labels),
        "sites": sites,
        "given_up": given_up_sentences(matching, grid, on_band, people),
        "made_of": {
            "names": list(studies),
            "fingerprints": [compared.fingerprint for compared in studies.values()],
            "by": settings.by,
            "tasks": settings.tasks,
        },
    }
    inputs = {"spectra": fingerprint(attributes, labels)}
    record = GATHERING.record(describe(options), study.seed, inputs)
    store = study.path / "epochs.zarr"
    with locked(study.path):
        if not GATHERING.is_current(store / ".zattrs", record, "epochs.zarr"):
            part = xr.Dataset({"psd": (("epoch", "channel", "freq"), psd)})
            attributes = record | attributes | {"software": software()}
            write_epoch_store(store, [part], labels, tuple(matching.channels), attributes, grid, 0)
        note_made(store)
        study.save_table("recordings", study.recordings)


def source_epochs(study: Study, row: int) -> xr.Dataset:
    """The epochs that one spectrum of a comparison was made of, as their own study has them.

    Parameters
    ----------
    study : Study
        One that `eegdr compare` made.
    row : int
        A position in `study.labels`.

    Returns
    -------
    xarray.Dataset
        As `study.epochs`. Its attribute `channels` names those that are compared, and `reference`
        those whose average is subtracted, if any.
    """
    sites = [site for site in site_records(study) if site["start"] <= row < site["stop"]]
    if not sites:
        raise InputError(f"row must be from 0 to {len(study.labels) - 1}, got {row!r}.")
    (site,) = sites
    position = study.epochs.attrs["made_of"]["names"].index(site["study"])
    source = open_compared(site["study"], Path(study.settings.compared[position]))
    is_of_row = source.row_of_epoch == site["study_rows"][row - site["start"]]
    epochs = source.epochs.isel(epoch=is_of_row).assign_coords(channel=site["study_channels"])
    epochs.attrs = {name: site[name] for name in ("channels", "reference")}
    return epochs
