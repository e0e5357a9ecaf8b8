"""Predicts a task for a recording from outside a study. `Study.predict` and `eegdr apply` use this.

The linear read-out is trained on all of the study's people. How far it can be trusted is known from
cross-validation: that gives the held-out score, and calibrates the probabilities of classes.
Nothing is written to the study.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from eegdr_lib.core.errors import InputError, require_choice
from eegdr_lib.data.tasks import Task, portions, targets
from eegdr_lib.evaluation.calibration import ProbabilityCalibration
from eegdr_lib.evaluation.effects import LEVEL
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.linear import Linear
from eegdr_lib.evaluation.validation import (
    PERMUTED_DRAWS,
    cross_validate,
    held_out_predictions,
    person_level,
)
from eegdr_lib.store.keys import content_key
from eegdr_lib.study.fewer_channels import ChannelChoice, ComparableCohort
from eegdr_lib.study.folder import StudyFolder
from eegdr_lib.study.latents import open_latents
from eegdr_lib.study.new_recording import Cleaned, new_recordings
from eegdr_lib.study.stored_tables import depends_on

if TYPE_CHECKING:
    from pathlib import Path

    from mne.io import BaseRaw


class TaskPredictor:
    """The read-out of one task from one method's latents, trained on the whole cohort."""

    def __init__(self, cohort: ComparableCohort, method: str, task: Task) -> None:
        self.cohort, self.method, self.task = cohort, method, task
        self._labels = cohort.study.labels
        self._y, self._is_labelled = targets(self._labels, task)
        self._readouts: dict[str | None, tuple[Linear, np.ndarray]] = {}

    @cached_property
    def held_out_score(self) -> dict[str, Any]:
        """The AUC or R², as in scores.csv. It is NaN if no fold can test the task."""
        study = self.cohort.study
        metric = "roc_auc" if self.task.classes else "r2"
        levels = [person_level(self._labels, self.task)]
        permutations = study.by_profile(quick=199, full=999)
        folds = self.cohort.folds(self.method)
        table = cross_validate(
            folds, self._labels, [self.task], None, permutations, study.seed, levels
        )
        scores = table.set_index("metric").to_dict("index") if len(table) else {}
        row = scores.get(metric, dict.fromkeys(["value", "ci_low", "ci_high", "p_value"], np.nan))
        chance = 0.5 if self.task.classes else 0.0
        score = {
            "metric": metric,
            "score": row["value"],
            "ci_low": row["ci_low"],
            "ci_high": row["ci_high"],
            "chance": chance,
            "beats_chance": bool(row["p_value"] < LEVEL and row["ci_low"] > chance),
        }
        if not self.task.classes:
            score["mae"] = scores["mae"]["value"] if scores else np.nan
        return score

    @cached_property
    def _latents(self) -> np.ndarray:
        return self.cohort.latents(self.method)["z"].values.astype(np.float32)

    def _readout(self, excluded_subject: str | None) -> tuple[Linear, np.ndarray]:
        """With the mask of the epochs that it was trained on."""
        if excluded_subject not in self._readouts:
            subjects = self._labels["subject"].to_numpy()
            training = self._is_labelled & (subjects != excluded_subject)
            units = pd.MultiIndex.from_arrays([portions(self._labels), self._y]).factorize()[0]
            people = pd.factorize(subjects, sort=True)[0]
            x = standardise(self._latents[training])
            readout = Linear(x, units[training], people[training])
            self._readouts[excluded_subject] = readout, training
        return self._readouts[excluded_subject]

    @cached_property
    def _calibration(self) -> ProbabilityCalibration:
        is_tested = self._is_labelled & self.cohort.study.held_out.any(axis=0)
        if len(set(self._y[is_tested])) < len(self.task.classes) or np.isnan(
            self.held_out_score["score"]
        ):
            raise InputError(
                f"The study's folds do not test every class of {self.task.name} against another, "
                "so its probabilities cannot be calibrated. Use other folds: see `set_splitter`."
            )
        folds = takewhile(lambda fold: fold.draw < PERMUTED_DRAWS, self.cohort.folds(self.method))
        held_out = held_out_predictions(folds, self._labels, self.task)
        return ProbabilityCalibration(held_out.at("recording"))

    def uncalibrated(
        self, z: np.ndarray, states: np.ndarray, excluded_subject: str | None = None
    ) -> pd.DataFrame:
        """(state, class), or one column for a number: the mean output for each state's epochs."""
        readout, training = self._readout(excluded_subject)
        new = readout.project(standardise(z.astype(np.float32), self._latents[training]))
        by_epoch = readout.predict(self._y[None, training], new, len(self.task.classes))[0]
        return pd.DataFrame(by_epoch).groupby(states, sort=False).mean()

    def predict(
        self, z: np.ndarray, states: np.ndarray, excluded_subject: str | None = None
    ) -> pd.DataFrame:
        """From one recording's latents (epoch, feature), a row for each state of its epochs."""
        classes = self.task.classes
        by_state = self.uncalibrated(z, states, excluded_subject)
        rows = pd.DataFrame({"condition": by_state.index, "task": self.task.name})
        rows["method"] = self.method
        if classes:
            probabilities = self._calibration(by_state.to_numpy())
            rows["prediction"] = [classes[number] for number in probabilities.argmax(axis=1)]
            rows[[f"probability_{name}" for name in classes]] = probabilities
        else:
            rows["prediction"] = by_state[0].to_numpy()
        return rows.assign(**self.held_out_score)


@lru_cache(maxsize=4)
def _kept_predictor(
    study: StudyFolder, choice: ChannelChoice, method: str, task: Task, study_key: str
) -> TaskPredictor:
    """So that a loop over recordings trains once. `study_key` changes when the study does."""
    return TaskPredictor(ComparableCohort(study, choice), method, task)


def _cautions(cohort: ComparableCohort, new: Cleaned) -> list[str]:
    cautions = [cohort.note] if cohort.note else []
    if (twin := cohort.twin(new)) is not None:
        cautions.append(
            f"It is one of the study's own recordings, {twin['recording']}. The read-out was "
            "trained on that, so its prediction is no test."
        )
    return cautions


def predict_new(
    study: StudyFolder,
    recording: "BaseRaw | Path | str",
    method: str,
    task: str,
    own_steps: Sequence[Callable],
) -> pd.DataFrame:
    require_choice("task", task, study.tasks)
    open_latents(study, method)  # a wrong name should not wait for the cleaning
    study_key = content_key(depends_on(study, [method]), vars(study.settings))
    tables = []
    for name, new in new_recordings(study, recording, own_steps).items():
        choice = ChannelChoice.of(study, new)
        predictor = _kept_predictor(study, choice, method, study.tasks[task], study_key)
        z = predictor.cohort.encode(method, new)["z"].values
        rows = predictor.predict(z, new.epochs["state"].values)
        rows.insert(0, "recording", name)
        tables.append(rows)
        for caution in _cautions(predictor.cohort, new):
            warnings.warn(f"{name}: {caution}", stacklevel=3)
    return pd.concat(tables, ignore_index=True)
