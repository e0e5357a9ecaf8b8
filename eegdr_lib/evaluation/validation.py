"""Cross-validating a read-out: its predictions over all folds, their scores, and p-values.

A read-out predicts a task's label from latents. The subjects are divided into folds several times,
and each division is a draw. A p-value compares the score of the true labels with the scores of
permuted ones; each such vector of labels is a labelling.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegdr_lib.core.arrays import blocks
from eegdr_lib.data.tasks import Task, portions, targets
from eegdr_lib.evaluation import scores
from eegdr_lib.evaluation.folds import permuted_labels
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.linear import Linear, predict_constant
from eegdr_lib.evaluation.scores import Predictions

DRAWS = 20  # of the folds
PERMUTED_DRAWS = 5  # the permutation test repeats the cross-validation of only the first few
_LABELS_AT_ONCE = 4_000_000  # permutations times epochs, for memory's sake


class Lesson(NamedTuple):
    """One task in one fold. Latents are standardised, and `classes` is 0 for a number."""

    x: np.ndarray  # the latents to train on
    y: np.ndarray
    subjects: np.ndarray  # of the training rows
    new: np.ndarray  # the latents to predict
    classes: int
    fold: int = 0


Predictor = Callable[[Lesson], np.ndarray]  # its predictions for `new`


def constant_guess(lesson: Lesson) -> np.ndarray:
    """The `Predictor` of the control that sees no EEG."""
    return predict_constant(lesson.x, lesson.y, lesson.subjects, lesson.new, lesson.classes)


class Fold(NamedTuple):
    draw: int
    held_out: np.ndarray  # bool (epoch,)
    z: np.ndarray  # (epoch, feature), from a method that has not seen the held-out epochs


class _Split(NamedTuple):
    """The labelled epochs of one fold, with their standardised latents."""

    fold: int  # counted over all draws
    draw: int
    train: np.ndarray  # bool (epoch,), as is `test`
    test: np.ndarray
    x: np.ndarray  # the latents of `train`
    new: np.ndarray  # and of `test`


def level_of(y: np.ndarray, subjects: np.ndarray) -> str:
    """What is scored: "subject" if each person has one label, and else "recording"."""
    return "subject" if pd.Series(y).groupby(subjects).nunique().max() == 1 else "recording"


def person_level(labels: pd.DataFrame, task: Task) -> str:
    """`level_of` the rows that have the task's label."""
    y, is_labelled = targets(labels, task)
    return level_of(y[is_labelled], labels["subject"].to_numpy()[is_labelled])


class _TaskScorer:
    """One task's labellings, and the predictions that the folds have given so far.

    A unit is the epochs of one recording that have one label. Labels are permuted by unit.
    """

    def __init__(
        self,
        labels: pd.DataFrame,
        task: Task,
        permutations: int,
        seed: int,
        levels: Sequence[str] = (),
    ) -> None:
        self.task = task
        self.y, self.labelled = targets(labels, task)
        self.subject = pd.factorize(labels["subject"], sort=True)[0]
        self.recording = pd.factorize(portions(labels), sort=True)[0]
        self.unit = pd.MultiIndex.from_arrays([self.recording, self.y]).factorize()[0]
        self.labellings = self._draw_labellings(labels["split"].to_numpy(), permutations, seed)
        self.levels = list(levels or dict.fromkeys([*scores.LEVELS, person_level(labels, task)]))
        self.fold_predictions: list[Predictions] = []  # for the true labels
        # By (level, metric): numerators and denominators (2, labelling, class), summed over folds.
        self.sums: dict[tuple[str, str], np.ndarray] = {}

    def _draw_labellings(self, sides: np.ndarray, permutations: int, seed: int) -> np.ndarray:
        """(labelling, unit), with the true labels first.

        If the cohort has its own split, labels are permuted within each of its `sides`.
        """
        first_epochs = np.unique(self.unit, return_index=True)[1]
        y, subjects, sides = self.y[first_epochs], self.subject[first_epochs], sides[first_epochs]
        labellings = np.tile(y, (1 + permutations, 1))
        for number, side in enumerate(np.unique(sides)):
            units = self.labelled[first_epochs] & (sides == side)
            if units.any():
                labellings[1:, units] = permuted_labels(
                    y[units], subjects[units], permutations, seed + number
                )
        return labellings

    def add(self, split: _Split, predict: Callable[[np.ndarray], np.ndarray]) -> None:
        """predict(labellings of the training rows) gives their predictions for the test rows."""
        train, test = split.train, split.test
        as_predictions = partial(
            Predictions,
            guess=np.full(test.sum(), self.y[train].mean()),
            subject=self.subject[test],
            recording=self.recording[test],
            fold=np.full(test.sum(), split.fold),
        )
        mean_label = self.y[self.labelled].mean()
        n_labellings = len(self.labellings) if split.draw < PERMUTED_DRAWS else 1
        at_once = int(np.clip(_LABELS_AT_ONCE // len(train), 10, 250))
        block_sums = defaultdict(list)
        for block in blocks(n_labellings, at_once):
            labellings = self.labellings[block]
            predicted = predict(labellings[:, self.unit[train]])
            if block.start == 0:
                self.fold_predictions.append(as_predictions(self.y[test], predicted[0].copy()))
            if n_labellings > 1:
                predictions = as_predictions(labellings[:, self.unit[test]], predicted)
                for level in self.levels:
                    by_metric = scores.summed_terms(predictions.at(level), mean_label)
                    for metric, sums in by_metric.items():
                        block_sums[level, metric].append(sums)
        for key, pieces in block_sums.items():
            self.sums[key] = self.sums.get(key, 0) + np.concatenate(pieces, axis=1, dtype=float)

    def predictions(self) -> Predictions:
        """Of all folds together."""
        columns = {}
        for field in fields(Predictions):
            pieces = [getattr(fold, field.name) for fold in self.fold_predictions]
            columns[field.name] = np.concatenate(pieces)
        return Predictions(**columns)

    def _observed_and_null(self, level: str, metric: str) -> tuple[float, np.ndarray]:
        """The score of the true labels, and the finite scores of the others. Higher is better."""
        numerators, denominators = self.sums[level, metric]
        values = scores.mean_ratio(numerators, denominators)
        if metric in scores.ERRORS:
            values = -values
        observed, null = values[0], values[1:]
        return observed, null[np.isfinite(null)]

    def table(self, refitted: bool) -> pd.DataFrame:
        """The scores with p-values. `refitted` says if the read-out learned each labelling anew."""
        predictions = self.predictions()
        table = scores.score_table(predictions, self.levels)
        table = table.assign(task=self.task.name, p_value=np.nan)
        if not self.sums:  # nothing was permuted
            return table
        inflation = scores.inflation(predictions)
        for row, (level, metric) in enumerate(zip(table["level"], table["metric"])):
            observed, null = self._observed_and_null(level, metric)
            if len(null) == 0 or not np.isfinite(observed):
                continue
            if not refitted:  # the null scores lack the variation that comes from training
                null = null.mean() + np.sqrt(inflation) * (null - null.mean())
            elif metric.endswith("accuracy"):
                # The folds are stratified by the true labels only, which handicaps the others.
                null = null + max(0, 1 / len(self.task.classes) - null.mean())
            table.loc[row, "p_value"] = (1 + np.sum(null >= observed - 1e-9)) / (1 + len(null))
            if refitted and metric not in scores.ERRORS:
                low, high = scores.by_permutation(table["value"][row], null)
                table.loc[row, "ci_high"] = max(high, table["ci_high"][row])
                # Permuting within subjects does not show how they differ in an effect.
                if "subject" in self.levels and inflation > 1:
                    table.loc[row, "ci_low"] = max(low, table["ci_low"][row])
        return table


def _standardised_split(number: int, fold: Fold, train: np.ndarray, test: np.ndarray) -> _Split:
    """Both sides are scaled by the mean and deviation of the training rows."""
    training_z = fold.z[train].astype(np.float32, copy=False)
    x = standardise(training_z)
    new = standardise(fold.z[test].astype(np.float32), training_z)
    return _Split(number, fold.draw, train, test, x, new)


def _splits(
    folds: Iterable[Fold], scorers: list[_TaskScorer]
) -> Iterator[tuple[_Split, list[_TaskScorer]]]:
    """Each split that has epochs on both sides, with the tasks that it serves.

    Successive tasks with the same labelled epochs and units share a split, and so share the work
    of scaling and of the linear read-out's decomposition.
    """
    runs = groupby(scorers, key=lambda scorer: (scorer.labelled.tobytes(), scorer.unit.tobytes()))
    groups = [list(group) for _, group in runs]
    for number, fold in enumerate(folds):
        for group in groups:
            train = group[0].labelled & ~fold.held_out
            test = group[0].labelled & fold.held_out
            if train.any() and test.any():
                yield _standardised_split(number, fold, train, test), group


def _run_linear(folds: Iterable[Fold], scorers: list[_TaskScorer]) -> None:
    for split, group in _splits(folds, scorers):
        linear = Linear(split.x, group[0].unit[split.train], group[0].subject[split.train])
        new = linear.project(split.new)
        for scorer in group:
            scorer.add(split, partial(linear.predict, new=new, n_classes=len(scorer.task.classes)))


def _run_predictor(folds: Iterable[Fold], scorers: list[_TaskScorer], predictor: Predictor) -> None:
    for split, group in _splits(folds, scorers):
        for scorer in group:
            y, subjects = scorer.y[split.train], scorer.subject[split.train]
            n_classes = len(scorer.task.classes)
            predicted = predictor(Lesson(split.x, y, subjects, split.new, n_classes, split.fold))
            scorer.add(split, partial(_same_for_each_labelling, predicted))


def _same_for_each_labelling(predicted: np.ndarray, labellings: np.ndarray) -> np.ndarray:
    return np.broadcast_to(predicted, (len(labellings), *predicted.shape))


def _run_folds(
    folds: Iterable[Fold], scorers: list[_TaskScorer], predictor: Predictor | None
) -> list[_TaskScorer]:
    """Returns the scorers of the tasks that could be tested in at least one fold."""
    if predictor is None:
        _run_linear(folds, scorers)
    else:
        _run_predictor(folds, scorers, predictor)
    return [scorer for scorer in scorers if scorer.fold_predictions]


def held_out_predictions(
    folds: Iterable[Fold], labels: pd.DataFrame, task: Task, predictor: Predictor | None = None
) -> Predictions:
    scorer = _TaskScorer(labels, task, permutations=0, seed=0)
    return _run_folds(folds, [scorer], predictor)[0].predictions()


def cross_validate(
    folds: Iterable[Fold],
    labels: pd.DataFrame,
    tasks: Sequence[Task],
    predictor: Predictor | None,
    permutations: int,
    seed: int,
    levels: Sequence[str] = (),
) -> pd.DataFrame:
    """The rows of `score_table` for each task, with `task` and a one-sided `p_value`.

    By default the levels are epoch and recording, and also subject if each subject has one label.
    Without a `predictor` the read-out is the linear one, which is refitted to each permutation.
    Others are too slow for that: their predictions stay, and the permutations' spread is widened.
    """
    scorers = [_TaskScorer(labels, task, permutations, seed, levels) for task in tasks]
    tested = _run_folds(folds, scorers, predictor)
    tables = [scorer.table(refitted=predictor is None) for scorer in tested]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
