"""`eegdr apply`: a page for each new recording, and a table of them all.

Each recording is cleaned and fitted with the settings of a finished study, which is only read.
A file of spectra needs no cleaning, and may hold many recordings. This module finds the recordings
and their labels; `applied_page` describes each, and `applied_folder` names and stores the results.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from eegdr_lib.building.applied_folder import AppliedFolder, location_key
from eegdr_lib.building.applied_page import PageMaker
from eegdr_lib.core.errors import InputError, require_choice
from eegdr_lib.core.progress import tell
from eegdr_lib.data.cleaning import Cleaning
from eegdr_lib.data.formats.finding import FOLDERS, find_files, suffix_of
from eegdr_lib.data.formats.spectra_files import is_spectra, spectra_candidates
from eegdr_lib.data.power_rows import NotSpectra
from eegdr_lib.data.recording import EPOCH_SECONDS, Recording
from eegdr_lib.data.tables import unused_name
from eegdr_lib.evaluation.norms import AgeAndSex
from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.study import Study
from eegdr_lib.study.latents import latent_record
from eegdr_lib.study.new_labels import name_for_labels, read_demographics
from eegdr_lib.study.new_recording import (
    Cleaned,
    cleaning_for_new,
    fitted_method,
    signal_as_new,
    spectra_as_new,
)
from eegdr_lib.study.new_spectra import spectra_by_recording
from eegdr_lib.study.preprocessing import sources_warning

_READING_PARAMETERS = ["montage", "rename", "reference", "sampling_rate"]  # that -p may set
_SPECTRA_PARAMETERS = ["spectra_unit", "missing"]
_MAX_IN_A_FILE = 1000  # recordings, since each gets a page
_UNFIT_FOR_A_PATH = re.compile(r'[/\\<>:"|?*\x00-\x1f]|^\.')


class _Waiting(NamedTuple):
    """A recording whose turn has not come yet."""

    prepare: Callable[[], Cleaned]
    in_spectra: Recording | None = None  # what a file of spectra says of it


def _recording_files(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the recordings in it. An empty one stays, to be reported as unusable."""
    files: dict[str, Path] = {}  # one that is given twice is done once
    for path in map(Path.expanduser, paths):
        inside = []
        # In some formats a single recording is a folder.
        if path.is_dir() and suffix_of(path.name) not in FOLDERS:
            if is_spectra(path):
                inside = list(filter(is_spectra, spectra_candidates(path)))
            else:
                inside = find_files(path)
        for file in inside or [path]:
            files.setdefault(location_key(file), file)
    return list(files.values())


def _cleaning(study: Study, settings: dict[str, Any]) -> Cleaning:
    cleaning = cleaning_for_new(study)
    changes = {name: settings[name] for name in _READING_PARAMETERS if name in settings}
    epoch_seconds = settings.get("epoch_seconds", cleaning.epoch_seconds)
    reading = replace(cleaning.reading, **changes)
    return replace(cleaning, reading=reading, epoch_seconds=epoch_seconds)


def _recordings_in_spectra(
    study: Study, file: Path, spectra: dict[str, xr.Dataset]
) -> dict[Path, _Waiting]:
    """Of several in one file, each is known by a path below the file's: spectra.csv/sub-01."""
    if len(spectra) > _MAX_IN_A_FILE:
        raise InputError(
            f"{file} has {len(spectra):,} recordings, and each would get a page; the limit "
            f"is {_MAX_IN_A_FILE:,}. `study.transform` gives the parameters of any number."
        )
    recordings: dict[Path, _Waiting] = {}
    for name, epochs in spectra.items():
        entry = unused_name(_UNFIT_FOR_A_PATH.sub("_", name), {path.name for path in recordings})
        location = file if name == file.name else file / entry
        subject, session = (str(epochs[key].values[0]) for key in ("subject", "session"))
        recording = Recording(name, file, subject, session=session)
        recordings[location] = _Waiting(partial(spectra_as_new, study, epochs, name), recording)
    return recordings


def _people(
    labels: Path, recordings: dict[Path, _Waiting], missing: object
) -> dict[Path, AgeAndSex]:
    to_label = []
    for location, waiting in recordings.items():
        recording = waiting.in_spectra or Recording("", location)
        # A recording among others in a file of spectra is known by its name there.
        is_whole_file = location == recording.path
        name = name_for_labels(location, labels) if is_whole_file else recording.file
        to_label.append(replace(recording, file=name))
    return dict(zip(recordings, read_demographics(labels, to_label, missing)))


def apply_to_recordings(
    folder: Path,
    paths: Sequence[Path],
    out: Path,
    settings: dict[str, Any],
    labels: Path | None = None,
) -> None:
    """Add the pages and rows to those in `out`, and print each page's path.

    `folder` is the study, and `settings` change how the recordings are read. `labels` is a table of
    their age and sex. A recording that cannot be used is reported and passed over; an InputError at
    the end counts those.
    """
    study = Study(folder)
    out = out.expanduser().resolve()
    if out in (study.path / "results", study.path / "html") or out.is_file():
        raise InputError(f"{out} is a file, or holds the study's results. Give another --out.")
    of_cleaning = _READING_PARAMETERS + ([] if study.has_signals else ["epoch_seconds"])
    for name in settings:
        require_choice("parameter", name, of_cleaning + _SPECTRA_PARAMETERS)
    files = _recording_files(paths)
    signal_files = {file for file in files if not is_spectra(file)}
    cleaning = _cleaning(study, settings) if signal_files else Cleaning()
    if warning := sources_warning(study):
        tell(f"Warning: {warning}")
    fitted_method(study, MEASURED)  # a fit that is absent or stale is refused before any work

    recordings: dict[Path, _Waiting] = {}
    n_unread = 0
    for file in files:
        try:
            if file in signal_files:
                clean = partial(signal_as_new, study, file, cleaning, may_lack_channels=True)
                recordings[file] = _Waiting(clean)
            else:
                spectra = spectra_by_recording(study, file, *map(settings.get, _SPECTRA_PARAMETERS))
                recordings |= _recordings_in_spectra(study, file, spectra)
        except InputError as error:
            tell(f"eegdr: {error}")
            # A folder of spectra may have other tables too, which are no failures.
            if not isinstance(error, NotSpectra) or file in paths:
                n_unread += 1
    if not (recordings or n_unread):
        raise InputError("No file has a recording or spectra.")
    people = {}
    if labels and recordings:
        people = _people(labels.expanduser(), recordings, settings.get("missing"))

    page_maker = PageMaker(study, cleaning.epoch_seconds or EPOCH_SECONDS)
    applied = AppliedFolder(out, latent_record(study.path, MEASURED)["fingerprint"], recordings)
    n_failed = n_unread
    for location, waiting in recordings.items():
        try:
            new, person = waiting.prepare(), people.get(location)
            print(applied.add(location, partial(page_maker.describe, new=new, person=person)))
        except InputError as error:
            tell(f"eegdr: {error}")
            n_failed += 1
    if n_failed:
        n_given = len(recordings) + n_unread
        raise InputError(f"{n_failed} of {n_given} recordings could not be used.")
