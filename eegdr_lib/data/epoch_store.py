"""epochs.zarr: cleaning each recording once, and gathering the results."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib import storage
from eegdr_lib.data.cleaning import Cleaning, clean_recording
from eegdr_lib.data.cohort import Cohort
from eegdr_lib.data.labels import some
from eegdr_lib.data.readers import explain
from eegdr_lib.data.recording import Recording
from eegdr_lib.data.tasks import Task, class_name, define_tasks
from eegdr_lib.engine import progress, run_tasks
from eegdr_lib.errors import InputError
from eegdr_lib.spectra import EPOCH_SAMPLES, FREQS, SFREQ

SAME_SIGNAL = 0.999  # correlation of two recordings' probes
EPOCHS_PER_CHUNK = {"signal": 16, "psd": 256}


def _content_fingerprints(recordings: list[Recording], memo_path: Path) -> dict[str, list[str]]:
    """Per recording, of its files' bytes. A file is read again only if its size or time changed."""
    memo, result = storage.read_json(memo_path, {}), {}
    for recording in progress(recordings, "checksums"):
        keys = {}
        for path in recording.files:
            stat = path.stat()
            keys[path] = storage.fingerprint(
                str(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
            )
            if keys[path] not in memo:
                memo[keys[path]] = storage.file_fingerprint(path)
        result[recording.file] = sorted(memo[key] for key in keys.values())
    storage.write_json(memo_path, memo)
    return result


def _clean_or_explain(path: Path, settings: Cleaning, seed: int) -> xr.Dataset:
    try:
        return clean_recording(path, settings, seed)
    except Exception as error:
        # A fault of the machine skips the recording this time, but is not held against it.
        passing = isinstance(error, MemoryError) or bool(getattr(error, "errno", None))
        return xr.Dataset(attrs={"reason": explain(error, path), "retry": passing})


def _clean_missing(
    recordings: list[Recording], parts: dict[str, Path], settings: Cleaning, seed: int
) -> None:
    def finished(part: Path) -> bool:
        return part.exists() and not storage.load_dataset(part, only=()).attrs.get("retry")

    todo = {parts[r.file]: r.path for r in recordings if not finished(parts[r.file])}
    targets, clean = list(todo), partial(_clean_or_explain, settings=settings, seed=seed)
    for index, cleaned in run_tasks(clean, list(todo.values()), "cleaning"):
        storage.save_dataset(targets[index], cleaned)


def _status_rows(cohort: Cohort, parts: dict[str, Path]) -> tuple[list[dict[str, Any]], list[str]]:
    """A row for every recording, with repeated signals skipped; and notes on those."""
    rows, notes, originals = [], [], list[Recording]()
    probes = None
    for recording in cohort.recordings:
        row: dict[str, Any] = {"file": recording.file, "subject": recording.subject, "status": ""}
        row |= {"reason": recording.problem, "epochs_found": 0, "epochs_kept": 0}
        if recording.problem is None:
            part = storage.load_dataset(parts[recording.file], only=("probe",))
            row |= part.attrs
        if not row["reason"]:
            probe = part["probe"].values
            if probes is None:
                probes = np.zeros((len(parts), len(probe)), np.float32)
            likeness = np.abs(probes[: len(originals)] @ probe)
            if likeness.max(initial=0) > SAME_SIGNAL:
                twin = originals[int(likeness.argmax())]
                row |= {"reason": f"duplicate: the same signal as {twin.file}", "epochs_kept": 0}
                differ = (twin.labels, twin.split) != (recording.labels, recording.split)
                notes.append(
                    f"{recording.file} is a duplicate of {twin.file}, and is counted once."
                    + (" Their labels or splits differ: check them." if differ else "")
                )
            else:
                probes[len(originals)] = probe
                originals.append(recording)
        rows.append(row | {"status": "skipped" if row["reason"] else "used"})
    return rows, notes


def _label_column(task: Task, recordings: list[Recording]) -> np.ndarray:
    labels = [recording.labels.get(task.name) for recording in recordings]
    if task.classes:
        return np.array(["" if label is None else class_name(label) for label in labels], object)
    return np.array(labels, float)


def write_epoch_store(
    path: Path,
    parts: Iterable[xr.Dataset],
    per_epoch: dict[str, np.ndarray],
    channels: tuple[str, ...],
    attributes: dict[str, Any],
) -> None:
    """Stream `parts`, each with signal and psd, into a new store at `path`."""
    import dask.array
    import zarr

    template = xr.Dataset(
        coords={
            "channel": np.array(channels, object),
            "time": np.arange(EPOCH_SAMPLES) / SFREQ,
            "freq": FREQS,
            **{name: ("epoch", values) for name, values in per_epoch.items()},
        },
        attrs=attributes,
    )
    for name, axis, unit in (("signal", "time", "V"), ("psd", "freq", "V^2/Hz")):
        shape = template.sizes["epoch"], len(channels), template.sizes[axis]
        empty = dask.array.empty(shape, dtype="f4", chunks=(EPOCHS_PER_CHUNK[name], -1, -1))
        template[name] = ("epoch", "channel", axis), empty, {"units": unit}
        template[name].encoding["compressors"] = None  # noise does not compress
    with storage.atomic_directory(path) as scratch:
        storage.write_zarr(scratch, template, compute=False)
        group, start = zarr.open_group(scratch, mode="r+"), 0
        for part in parts:
            stop = start + part.sizes["epoch"]
            for name in EPOCHS_PER_CHUNK:
                group[name][start:stop] = part[name].values
            start = stop


def _gather(
    cohort: Cohort, parts: dict[str, Path], folder: Path, settings: Cleaning, record: dict[str, Any]
) -> None:
    rows, duplicate_notes = _status_rows(cohort, parts)
    if sum(row.pop("retry", False) for row in rows):
        record = record | {"fingerprint": f"{record['fingerprint']}-incomplete"}
    used = [replace(r) for r, row in zip(cohort.recordings, rows) if row["status"] == "used"]
    if not used:
        if not (folder / "epochs.zarr").exists():
            storage.write_csv(folder / "results/recordings.csv", pd.DataFrame(rows))
        reasons = some((f"{row['file']} ({row['reason']})" for row in rows), 10)
        raise InputError(f"No recording survived cleaning: {reasons}.")
    if len({recording.split for recording in used}) == 1:  # one side of a split is gone
        used = [replace(recording, split="") for recording in used]
    tasks, skipped = define_tasks(list(cohort.tasks), used)
    onsets = [storage.load_dataset(parts[r.file], only=("onset",))["onset"].values for r in used]
    per_recording = {
        "recording": np.array([r.file for r in used], object),
        "subject": np.array([r.subject for r in used], object),
        "split": np.array([r.split for r in used], object),
        **{name: _label_column(task, used) for name, task in tasks.items()},
    }
    counts = [len(times) for times in onsets]
    per_epoch = {name: np.repeat(values, counts) for name, values in per_recording.items()}
    per_epoch["onset"] = np.concatenate(onsets)
    ids = [f"{file}@{onset:.2f}" for file, onset in zip(per_epoch["recording"], per_epoch["onset"])]
    per_epoch["epoch_id"] = np.array(ids, object)
    attributes = record | {
        # Latents depend on the signals alone, so a corrected label does not redo any fit.
        "signals": storage.fingerprint([(r.file, parts[r.file].stem) for r in used]),
        "sfreq": SFREQ,
        "simulated": cohort.simulated,
        "data_name": "simulated cohort" if cohort.simulated else cohort.root.name,
        "tasks": [[name, list(task.classes)] for name, task in tasks.items()],
        "skipped_tasks": cohort.skipped_tasks | skipped,
        "notes": cohort.notes + duplicate_notes,
        "recordings": rows,
    }
    pieces = (storage.load_dataset(parts[r.file]) for r in progress(used, "storing"))
    write_epoch_store(folder / "epochs.zarr", pieces, per_epoch, settings.channels, attributes)


def build_epoch_store(cohort: Cohort, settings: Cleaning, seed: int, folder: Path) -> None:
    """Bring the store in the study `folder` up to date, cleaning only what is new or changed."""
    cohort.require_usable()
    contents = _content_fingerprints(cohort.usable, folder / "cache/checksums.json")
    parts = {
        file: folder
        / f"cache/recordings/{storage.fingerprint(content, asdict(settings), seed)}.npz"
        for file, content in contents.items()
    }
    inputs = {
        "recordings": storage.fingerprint(contents),
        "labels": storage.fingerprint(cohort.describe()),
    }
    record = storage.provenance(asdict(settings), seed, inputs)
    if storage.store_attributes(folder / "epochs.zarr").get("fingerprint") != record["fingerprint"]:
        _clean_missing(cohort.usable, parts, settings, seed)
        _gather(cohort, parts, folder, settings, record)
