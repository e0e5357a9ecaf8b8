"""Survey a data folder and describe it as a `Cohort`, without cleaning any signal.

`find_cohort` lists the recordings, reads their headers and markers, chooses the epoch length, the
channels and the band, and takes subjects, splits and labels from tables and from BIDS or TUH
(Temple University Hospital) names.
A recording that cannot be used gets a `problem` and does not stop the survey.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from eegdr_lib.core.errors import InputError, require_choice
from eegdr_lib.core.progress import progress
from eegdr_lib.data import remarks
from eegdr_lib.data.channels import SHARED, Shared, match_channels, scalp_sites, shared_channels
from eegdr_lib.data.cohort import Cohort
from eegdr_lib.data.epoch_length import settle_epoch_length
from eegdr_lib.data.formats import bids
from eegdr_lib.data.formats.finding import (
    COMMON,
    EDF,
    FOLDERS,
    SUFFIXES,
    TEXT,
    THROUGH_MNE,
    find_files,
    relative_name,
    stem_of,
    suffix_of,
)
from eegdr_lib.data.label_tables import (
    LabelSource,
    TableFinder,
    labelling_dataset,
    name_tasks,
    task_called,
)
from eegdr_lib.data.labels import abridged, apply_table
from eegdr_lib.data.missing_values import MissingCodes, Value, parse_missing
from eegdr_lib.data.readers import AS_FOUND, Reading, explain, open_recording
from eegdr_lib.data.recorder_filters import filter_notes
from eegdr_lib.data.recording import Event, Recording, Unusable
from eegdr_lib.data.signal_band import settle_band
from eegdr_lib.data.survey_conditions import settle_conditions_and_sessions
from eegdr_lib.data.tasks import (
    CONDITION,
    COVARIATES,
    SESSION,
    Task,
    define_task,
    define_tasks,
)

_MANY_TASKS = 20  # as when each item of a questionnaire is a column
_TUH_FOLDERS = re.compile(r"/(train|eval)/(normal|abnormal)/", re.IGNORECASE)
_TUH_NAME = re.compile(r"([a-z0-9]+)_s\d+_t\d+", re.IGNORECASE)


def _format_rank(recording: Recording) -> tuple[int, bool]:
    """Lower for a format that is more likely to be the source of a copy than the copy."""
    families = COMMON, (*EDF, *THROUGH_MNE), TEXT, SUFFIXES
    suffix = suffix_of(recording.file)
    for rank, suffixes in enumerate(families):
        if suffix in suffixes:
            return rank, suffix == ".mat"  # last in its family
    return len(families), False


def _mark_copies(recordings: list[Recording]) -> None:
    """Skip each export that lies beside its source under the same name."""
    source_by_stem: dict[str, Recording] = {}
    for recording in sorted(recordings, key=_format_rank):
        source = source_by_stem.setdefault(stem_of(recording.file), recording)
        if _format_rank(source) < _format_rank(recording):
            recording.problem = (
                f"{remarks.SECOND_COPY}: {source.file} has the same name, and is read"
            )


def _tuh_subject(file: Path) -> str:
    match = _TUH_NAME.fullmatch(stem_of(file.name))
    return match[1] if match else ""


def find_recordings(path: Path, table: Path | None = None) -> tuple[Path, list[Recording]]:
    """The data folder and its recordings, with the subjects that BIDS or TUH names give."""
    if not path.exists():
        raise InputError(f"The data folder {path} does not exist.")
    path = Path(os.path.abspath(path))  # noqa: PTH100  (resolve() would follow links out of it)
    if path.is_dir() and suffix_of(path.name) not in FOLDERS:
        root, files = path, find_files(path)
    else:
        root, files = path.parent, [path]
    if table:
        files = [file for file in files if file.resolve() != table.resolve()]
    in_bids = bids.is_bids(root)
    recordings = []
    for file in files:
        subject = bids.subject_of(file, root) if in_bids else _tuh_subject(file)
        if subject is not None:
            recordings.append(Recording(relative_name(file, root), file, subject))
    if not recordings:
        raise InputError(
            f"No recordings in {path}: no file ends in {', '.join(COMMON)} or the like."
        )
    _mark_copies(recordings)
    return root, recordings


def _name_subjects_after_files(recordings: list[Recording]) -> None:
    stem_counts = Counter(stem_of(recording.file) for recording in recordings)
    for recording in recordings:
        stem = stem_of(recording.file)
        recording.subject = stem if stem_counts[stem] == 1 else recording.file


def _find_tables(
    cohort: Cohort, labels: Path | None, first: Sequence[LabelSource]
) -> list[LabelSource]:
    finder = TableFinder(frozenset("".join(recording.file for recording in cohort.recordings)))
    finder.sources += first
    if labels:
        finder.add_file(labels)
    else:
        if dataset := labelling_dataset(cohort.root):
            finder.add_folder(dataset, is_required=False)
            for recording in cohort.recordings:
                recording.subject = recording.subject or bids.subject_in_path(recording.file)
        finder.add_folder(cohort.root)
    cohort.notes += finder.notes + name_tasks(finder.sources)
    return finder.sources


def _codes_by_task(missing: object, sources: list[LabelSource]) -> MissingCodes:
    """The setting `missing`, with each column that it names called as its task is."""
    given = parse_missing(missing)
    tasks = dict.fromkeys(task for source in sources for task in source.tasks.values())
    by_task: dict[str, set[Value]] = defaultdict(set)
    for column, codes in given.by_column.items():
        task = task_called(column, sources)
        require_choice("column in `missing`", task, tasks)
        by_task[task] |= codes
    return MissingCodes(given.everywhere, dict(by_task))


def label_from_table(
    cohort: Cohort, labels: Path | None, missing: object = None, first: Sequence[LabelSource] = ()
) -> list[LabelSource]:
    """Apply `first`, then the given table or those that the data folder holds. Returns them."""
    sources = _find_tables(cohort, labels, first)
    codes = _codes_by_task(missing, sources)
    originals = [
        recording
        for recording in cohort.recordings
        if not (recording.problem or "").startswith(remarks.SECOND_COPY)
    ]
    for source in sources:
        try:
            notes, refused = apply_table(source.table, originals, source.tasks, codes)
        except InputError as error:
            if source.is_required:
                raise
            notes, refused = [f"{source.table.name} is not read. {error}"], {}
        cohort.notes += notes
        cohort.skipped_tasks |= refused
    if anonymous := [recording for recording in originals if not recording.subject]:
        _name_subjects_after_files(anonymous)
        cohort.notes.append(
            f"{len(anonymous)} recordings have no subject, so each counts as its own. If one "
            "person has several, scores will be too good: add a `subject` column."
        )
    return sources


def _read_header(recording: Recording, reading: Reading) -> list[Event]:
    """Give the recording its header, or else a problem, and return its events."""
    try:
        if recording.problem is None:
            reader = open_recording(recording.path, reading)
            recording.header, recording.files = reader.header, reader.files
            return reader.events()
    except Exception as error:  # readers raise anything on a damaged file; it becomes the reason
        recording.problem = explain(error, recording.path)
    return []


def _settle_channels(cohort: Cohort, channels: Sequence[str], interpolate: bool) -> None:
    """Choose the cohort's channels, and give a problem to each recording that lacks them."""
    opened = [(recording, recording.header) for recording in cohort.usable if recording.header]
    if isinstance(channels, Shared):
        shortest = cohort.epoch_seconds - 1e-3  # allowing for rounding
        sites = [scalp_sites(header) for _, header in opened if header.duration >= shortest]
        channels = shared_channels(sites, interpolate)
    cohort.channels = tuple(channels)
    for recording, header in opened:
        try:
            in_use = match_channels(
                header, channels, interpolate, cohort.epoch_seconds
            ).eeg.values()
        except Unusable as fault:
            recording.problem = str(fault)
        else:
            cutoffs = [hz for index, hz in enumerate(header.low_passes) if hz and index in in_use]
            recording.low_pass = min(cutoffs, default=None)
            recording.rate = min(header.rates[index] for index in in_use)


def _label_from_tuh_tree(recording: Recording) -> None:
    if folders := _TUH_FOLDERS.findall(recording.path.as_posix()):
        split, diagnosis = folders[-1]
        recording.split = split.lower()
        recording.labels["abnormal"] = diagnosis.lower()
        recording.subject = stem_of(recording.path.name).split("_")[0]
        if recording.header:
            recording.labels |= {"sex": recording.header.sex, "age": recording.header.age}


def check_splits(recordings: list[Recording]) -> None:
    """Refuse a subject in both splits, and settle recordings that have none."""
    splits_by_subject = defaultdict(set)
    for recording in recordings:
        if recording.split:
            splits_by_subject[recording.subject].add(recording.split)
    leaking = sorted(subject for subject, splits in splits_by_subject.items() if len(splits) > 1)
    if leaking:
        raise InputError(
            f"Subjects in both the train and the eval split: {abridged(leaking)}. Scores would "
            "measure recognising the person. Keep each subject in one split."
        )
    split_by_subject = {subject: splits.pop() for subject, splits in splits_by_subject.items()}
    both_present = len(set(split_by_subject.values())) == 2
    for recording in recordings:
        recording.split = split_by_subject.get(recording.subject, "") if both_present else ""
        if both_present and not recording.split:
            recording.problem = recording.problem or "no split: the others are train or eval"


def _settle_covariates(cohort: Cohort, columns: list[str]) -> None:
    """Keep the labels that are not tasks but could be, or that are usual covariates and vary."""
    usable = cohort.usable
    for name in columns:
        if name in (*cohort.tasks, CONDITION, SESSION):
            continue
        values = {recording.file: recording.labels.get(name) for recording in usable}
        varies = len(set(values.values()) - {None}) > 1
        if (name in COVARIATES and varies) or isinstance(define_task(name, usable), Task):
            cohort.covariates[name] = values


def settle_tasks(cohort: Cohort, chosen: list[str]) -> None:
    """Make tasks of the chosen label columns, or of all, and drop the other labels."""
    label_names = [name for recording in cohort.recordings for name in recording.labels]
    columns = list(dict.fromkeys(label_names))
    for name in chosen:
        if name in cohort.skipped_tasks:
            raise InputError(f"Task {name!r} cannot be used. {cohort.skipped_tasks[name]}.")
        require_choice("task", name, columns)
    task_columns = chosen or columns
    cohort.tasks, skipped = define_tasks(task_columns, cohort.usable)
    _settle_covariates(cohort, columns)
    for recording in cohort.recordings:
        recording.labels = {name: recording.labels.get(name) for name in task_columns}
    cohort.skipped_tasks = skipped if chosen else cohort.skipped_tasks | skipped
    if not columns:
        cohort.notes.append("No labels were found, so nothing is predicted. See --labels.")
    if not chosen and len(cohort.tasks) > _MANY_TASKS:
        cohort.notes.append(f"{len(cohort.tasks)} tasks take long to score. --tasks chooses some.")


def find_cohort(
    path: Path,
    labels: Path | None = None,
    tasks: Sequence[str] = (),
    channels: Sequence[str] = SHARED,
    interpolate: bool = False,
    reading: Reading = AS_FOUND,
    missing: object = None,
    epoch_seconds: object = None,
    band: object = None,
) -> Cohort:
    """Survey a data folder. `tasks` chooses among its label columns; empty means all.

    `missing` gives the tables' codes for missing values, in a form that `parse_missing` takes.
    An `epoch_seconds` or a `band` of None is chosen to suit the recordings.
    """
    root, recordings = find_recordings(path, labels)
    cohort = Cohort(root, recordings)
    markers = {}
    for recording in progress(cohort.recordings, "headers"):
        markers[recording.file] = _read_header(recording, reading)
        _label_from_tuh_tree(recording)
    settle_epoch_length(cohort, markers, reading, epoch_seconds)
    _settle_channels(cohort, channels, interpolate)
    settle_band(cohort, band)
    cohort.notes += bids.notes_on_types(cohort.recordings)
    sources = label_from_table(cohort, labels, missing)
    if cohort.usable:
        settle_conditions_and_sessions(cohort, markers, reading)
    cohort.notes += remarks.contradictions(cohort.recordings) + filter_notes(cohort, reading)
    check_splits(cohort.recordings)
    settle_tasks(cohort, [task_called(name, sources) for name in tasks])
    return cohort
