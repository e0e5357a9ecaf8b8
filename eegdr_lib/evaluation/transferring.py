"""Trains the linear read-out at some sites and scores it at another, or within one site.

All arrays have a row for each spectrum of all sites; masks say which train and which are tested.
An encoder gives every row's latents, having learned from the training rows alone. `y` holds class
numbers, or values if `n_classes` is 0. The scores and their intervals are those of `scores`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegdr_lib.data.tasks import Task
from eegdr_lib.evaluation import scores
from eegdr_lib.evaluation.folds import fold_draws
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.linear import Linear
from eegdr_lib.evaluation.validation import Fold, constant_guess, cross_validate, level_of

Encoder = Callable[[np.ndarray], np.ndarray]  # from a mask of training rows to (row, feature)
COINCIDING_SHARE = 0.6  # of a label's variance; as when 8 in 9 are patients here, and 1 in 9 there
_TINY = 1e-300


class Training(NamedTuple):
    """All that a read-out may know: the training rows, and nothing of the others."""

    z: np.ndarray
    y: np.ndarray
    subjects: np.ndarray
    sites: np.ndarray
    n_classes: int


def _indicators(values: np.ndarray) -> np.ndarray:
    return (values[:, None] == np.unique(values)).astype(float)


def _group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the mean of its group."""
    return pd.DataFrame(values).groupby(groups).transform("mean").to_numpy().reshape(values.shape)


def share_told_by_site(y: np.ndarray, sites: np.ndarray, has_classes: bool) -> float:
    """The share of a label's variance that lies between sites: 1 if the site tells the label."""
    label = _indicators(y) if has_classes else y[:, None].astype(float)
    variance = label.var(axis=0).sum()
    return float(_group_means(label, sites).var(axis=0).sum() / variance) if variance else 0.0


def site_and_label_coincide(y: np.ndarray, sites: np.ndarray, has_classes: bool) -> bool:
    """Whether the site nearly tells the label, or some sites share no class with the others."""
    if has_classes:
        design = np.c_[_indicators(y), _indicators(sites)]
        if np.linalg.matrix_rank(design) < design.shape[1] - 1:
            return True
    return share_told_by_site(y, sites, has_classes) > COINCIDING_SHARE


def without_site_as_proxy(training: Training) -> Training:
    """Changed so that the label goes with the latents only as it does within sites.

    Each site's shift is estimated among people of the same class, and each class loses the mean
    shift of its members. A number loses its sites' means. The sites still differ among themselves,
    so the read-out learns to distrust the directions in which they do.
    """
    z, y, _, sites, n_classes = training
    if len(np.unique(sites)) == 1:
        return training
    if not n_classes:
        return training._replace(y=y - _group_means(y, sites) + y.mean())
    of_site = _indicators(sites)
    coefficients = np.linalg.lstsq(np.c_[of_site, _indicators(y)], z)[0]
    shifts = of_site @ coefficients[: of_site.shape[1]]
    return training._replace(z=z - _group_means(shifts, y) + shifts.mean(axis=0))


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    """Of each class against the rest. At another site all probabilities may round to 1."""
    rest = probabilities @ (1 - np.eye(probabilities.shape[1]))
    return np.log(np.maximum(probabilities, _TINY)) - np.log(np.maximum(rest, _TINY))


def predict_elsewhere(training: Training, new: np.ndarray) -> tuple[np.ndarray, float]:
    """Log odds (new, class) or values (new,) for the latents `new`; and the read-out's penalty."""
    z, y, subjects, _, n_classes = without_site_as_proxy(training)
    units = pd.MultiIndex.from_arrays([subjects, y]).factorize()[0]
    linear = Linear(standardise(z), units, subjects)
    (predicted,) = linear.predict(y[None], linear.project(standardise(new, z)), n_classes)
    return _log_odds(predicted) if n_classes else predicted, linear.penalty(y, n_classes)


def score_elsewhere(
    predicted: np.ndarray, truth: np.ndarray, subjects: np.ndarray, training_mean: float
) -> pd.DataFrame:
    """The rows of `score_table`. Nobody who is tested has trained, so nothing is inflated."""
    n_rows = len(truth)
    guess, one_fold = np.full(n_rows, training_mean), np.zeros(n_rows, int)
    predictions = scores.Predictions(truth, predicted, guess, subjects, np.arange(n_rows), one_fold)
    return scores.score_table(predictions, [level_of(truth, subjects)])


class Folding(NamedTuple):
    """How a site is cross-validated."""

    folds: int
    draws: int
    permutations: int  # of the labels; they make a share's interval hold near chance
    seed: int


def score_within(
    encode: Encoder | None,
    y: np.ndarray,
    subjects: np.ndarray,
    rows: np.ndarray,
    n_classes: int,
    folding: Folding,
) -> pd.DataFrame:
    """The rows of `cross_validate`, among the rows of the mask `rows`.

    Without an encoder there are no latents, and so the scores are those of a constant guess.
    """
    task = Task("label", tuple(map(str, range(n_classes))))
    label = np.where(rows, y.astype(str), "") if n_classes else np.where(rows, y, np.nan)
    labels = pd.DataFrame({"subject": subjects, "recording": range(len(y)), "label": label})
    labels["split"] = ""
    folds = []
    draws = fold_draws(labels[rows], [task], folding.folds, folding.seed, folding.draws)
    for draw, masks in enumerate(draws):
        for mask in masks:
            held_out = np.zeros(len(y), bool)
            held_out[rows] = mask
            z = encode(rows & ~held_out) if encode else np.zeros((len(y), 1))
            folds.append(Fold(draw, held_out, z))
    levels = [level_of(y[rows], subjects[rows])]
    predictor, permutations = (None, folding.permutations) if encode else (constant_guess, 0)
    return cross_validate(folds, labels, [task], predictor, permutations, folding.seed, levels)


def mean_difference(pairs: list[tuple[dict, dict]]) -> dict[str, float]:
    """The mean of several differences between two rows of `score_table`, with its 95% interval.

    The pairs may be about the same people, as the tasks of one study are. So what each person adds
    to them is averaged first, and the error is taken from that.
    """
    n_subjects = max(len(one["influence"]) for one, _ in pairs)
    influences = np.zeros((len(pairs), n_subjects))
    differences, unseen = [], []
    for influence, (one, other) in zip(influences, pairs):
        test = scores.paired_test(one, other)
        sign = -1 if one["metric"] == "r2" else 1  # the influence is on its ratio, 1 - R²
        influence[: len(one["influence"])] = sign * (one["influence"] - other["influence"])
        differences.append(test["difference"])
        # `paired_test` adds this for the disagreements that the sample has not shown.
        unseen.append(np.sqrt(np.maximum(test["error"] ** 2 - influence @ influence, 0)))
    error = np.hypot(np.linalg.norm(influences.mean(axis=0)), np.mean(unseen))
    half_width = scores.critical_t(min(one["subjects"] for one, _ in pairs)) * error
    mean = float(np.mean(differences))
    return {"difference": mean, "ci_low": mean - half_width, "ci_high": mean + half_width}
