"""The age and sex of new recordings, from the table that `eegdr apply --labels` names.

The table is read, and its rows are matched to recordings, by the rules for a study's labels.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegdr_lib.core.errors import InputError
from eegdr_lib.core.progress import tell
from eegdr_lib.data.cohort import Cohort
from eegdr_lib.data.label_values import SEX_COLUMNS
from eegdr_lib.data.missing_values import DOUBT
from eegdr_lib.data.recording import Recording
from eegdr_lib.data.survey import label_from_table
from eegdr_lib.data.tasks import COVARIATES, class_name
from eegdr_lib.evaluation.norms import AgeAndSex
from eegdr_lib.study.folder import StudyFolder
from eegdr_lib.study.latent_tables import all_labels

_PARTS_OF_A_PATH = 4  # as in sub-01/ses-1/eeg/rest.edf; a folder above may be named like anybody


def _age_and_sex_in(labels: Mapping[str, Any]) -> AgeAndSex:
    """An age that is no number, such as "20-25", counts as unknown."""
    age = pd.to_numeric(labels.get("age"), errors="coerce")
    sexes = [labels.get(column, "") for column in SEX_COLUMNS]
    stated = [class_name(sex) for sex in sexes if pd.notna(sex) and sex != ""]
    return AgeAndSex(float(age) if pd.notna(age) else np.nan, stated[0] if stated else "")


def cohort_demographics(study: StudyFolder) -> pd.DataFrame:
    """By subject, the `age` (the mean over recordings; or NaN) and the `sex` (or "")."""
    recordings = all_labels(study).drop_duplicates("recording")
    table = pd.DataFrame([_age_and_sex_in(labels) for labels in recordings.to_dict("records")])
    return table.groupby(recordings["subject"].to_numpy()).agg({"age": "mean", "sex": "max"})


def name_for_labels(file: Path, labels: Path) -> str:
    """The path by which a row of the table `labels` may name the file."""
    file, folder = (Path(os.path.normpath(path.absolute())) for path in (file, labels.parent))
    if file.is_relative_to(folder):
        return file.relative_to(folder).as_posix()
    return "/".join(file.parts[1:][-_PARTS_OF_A_PATH:])


def read_demographics(
    labels: Path, recordings: list[Recording], missing: object
) -> list[AgeAndSex]:
    """For each recording. One that has no row, or an empty cell, gets an unknown age or sex."""
    cohort = Cohort(labels.parent, recordings)
    (source,) = label_from_table(cohort, labels, missing)
    if not set(source.tasks.values()) & set(COVARIATES):
        raise InputError(
            f"{labels} has no column `age` or `sex`, and --labels is only for adjusting to those."
        )
    for name in COVARIATES:
        if name in cohort.skipped_tasks:
            raise InputError(f"`{name}` cannot be read. {cohort.skipped_tasks[name]}.")
    for note in cohort.notes:
        if note.startswith(DOUBT) and any(f"`{name}`" in note for name in COVARIATES):
            tell(note)
    return [_age_and_sex_in(recording.labels) for recording in recordings]
