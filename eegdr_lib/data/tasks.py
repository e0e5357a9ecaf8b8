"""Tasks: the labels that are to be predicted from EEG, and whether a cohort can support them.

A label with more than two values, all numbers, is a regression; any other is a classification.
A label becomes a task only if enough subjects have it. This module also reads a task's targets
from a study's table of labels, which has a row for each epoch.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eegdr_lib.data.recording import Recording

MIN_PER_CLASS = 3  # subjects; with a fixed split, two of them in training and one in evaluation
MIN_FOR_REGRESSION = 6  # subjects; with a fixed split, four in training and two in evaluation
MAX_CLASSES = 20
ONE_VALUE = "every usable recording has the same value"  # a reason why a label is no task
COVARIATES = ("age", "sex", "gender")
CONDITION, SESSION = "condition", "session"
_OPEN_ENDED = ("sex", "gender", CONDITION, SESSION)  # a rare class is left out, and the task stays


@dataclass(frozen=True)
class Task:
    name: str
    classes: tuple[str, ...] = ()  # empty for a number to regress

    @property
    def kind(self) -> str:
        if not self.classes:
            return "regression"
        return "binary" if len(self.classes) == 2 else "multiclass"


def class_name(label: str | float) -> str:
    return label if isinstance(label, str) else f"{label:.12g}"


def labels_of(recording: Recording, name: str) -> set[str | float]:
    """The values of a label in a recording. Only the condition can have several."""
    if name == CONDITION:
        return set(recording.conditions.values()) - {""}
    label = recording.labels.get(name)
    return set() if label is None else {label}


def portions(labels: pd.DataFrame) -> pd.Series:
    """For each epoch its recording, and in brackets its condition if the recording has several."""
    if CONDITION not in labels:
        return labels["recording"]
    recording = labels["recording"]
    has_several = labels.groupby("recording")[CONDITION].transform("nunique") > 1
    condition = labels[CONDITION].astype(str).replace("", "unmarked")
    return recording.mask(has_several, recording + " (" + condition + ")")


def _shortfall(recordings: list[Recording], needed: int, needed_in_eval: int) -> str:
    """How these recordings fall short of the `needed` number of subjects, or "" if they do not."""
    subjects_by_split = defaultdict(set)
    for recording in recordings:
        subjects_by_split[recording.split].add(recording.subject)
    if "" in subjects_by_split:  # there is no fixed split
        n_subjects = len(subjects_by_split[""])
        return f"{n_subjects} of the {needed} needed" if n_subjects < needed else ""
    n_train = len(subjects_by_split["train"])
    n_eval = len(subjects_by_split["eval"])
    needed_in_train = needed - needed_in_eval
    if n_train >= needed_in_train and n_eval >= needed_in_eval:
        return ""
    return (
        f"{n_train} in train and {n_eval} in eval, where "
        f"{needed_in_train} and {needed_in_eval} are needed"
    )


def _count_subjects(recordings: list[Recording]) -> int:
    return len({recording.subject for recording in recordings})


def _define_classification(name: str, by_class: dict[str, list[Recording]]) -> Task | str:
    if all(_count_subjects(group) == 1 for group in by_class.values()):
        # No class is named in this reason, because the values may identify people.
        return "too few subjects: each value belongs to one subject"
    shortfalls = {
        label: _shortfall(group, MIN_PER_CLASS, needed_in_eval=1)
        for label, group in by_class.items()
    }
    large_enough = sorted(label for label in by_class if not shortfalls[label])
    too_small = sorted(label for label in by_class if shortfalls[label])
    may_drop_classes = name in _OPEN_ENDED and len(large_enough) > 1
    if too_small and not may_drop_classes:
        return f"too few subjects in class {too_small[0]!r}: {shortfalls[too_small[0]]}"
    return Task(name, tuple(large_enough))


def define_task(name: str, recordings: list[Recording]) -> Task | str:
    """The task for label `name`, or the reason why these recordings do not support one."""
    by_value = defaultdict(list)
    for recording in recordings:
        for label in labels_of(recording, name):
            by_value[label].append(recording)
    if len(by_value) < 2:
        return ONE_VALUE if by_value else "it has no values"
    if len(by_value) > 2 and all(isinstance(value, float) for value in by_value):
        labelled = [recording for group in by_value.values() for recording in group]
        shortfall = _shortfall(labelled, MIN_FOR_REGRESSION, needed_in_eval=2)
        return f"too few subjects: {shortfall}" if shortfall else Task(name)
    if len(by_value) > MAX_CLASSES:
        hint = " (choose some with `-p conditions A,B`)" if name == CONDITION else ""
        return f"it has {len(by_value)} different values; the limit is {MAX_CLASSES} classes{hint}"
    by_class = {class_name(value): group for value, group in by_value.items()}
    return _define_classification(name, by_class)


def define_tasks(
    names: list[str], recordings: list[Recording]
) -> tuple[dict[str, Task], dict[str, str]]:
    """The tasks that the recordings support, and the reason for each that they do not."""
    tasks = {}
    reasons = {}
    for name in names:
        outcome = define_task(name, recordings)
        if isinstance(outcome, Task):
            tasks[name] = outcome
        else:
            reasons[name] = outcome
    return tasks, reasons


def supported_task(labels: pd.DataFrame, task: Task) -> Task | None:
    """The task with those classes that enough of these people have; None if nothing is left."""
    if not task.classes:
        labelled = labels[labels[task.name].notna()]
        is_enough = labelled["subject"].nunique() >= MIN_FOR_REGRESSION
        return task if is_enough and labelled[task.name].nunique() > 1 else None
    people = labels.groupby(task.name)["subject"].nunique()
    classes = tuple(name for name in task.classes if people.get(name, 0) >= MIN_PER_CLASS)
    return Task(task.name, classes) if len(classes) > 1 else None


def targets(labels: pd.DataFrame, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Each row's class number or value, and a mask of the rows that have one."""
    if not task.classes:
        return labels[task.name].to_numpy(float), labels[task.name].notna().to_numpy()
    numbers = pd.Index(task.classes).get_indexer(labels[task.name])
    return numbers, numbers >= 0
