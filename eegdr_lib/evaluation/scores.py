"""Scores of held-out predictions, with intervals in which the person is the unit.

Every metric is a mean over classes of a ratio of sums over rows. Leaving a subject's rows out of
those sums shows what the score owes to that subject: the jackknife.

In cross-validation a subject counts twice: when tested, and when training the read-outs that test
the others. If the labels are noise the two effects are the same, so the jackknife finds half of
the variance; the stronger the signal, the less training matters. So its variance is doubled, which
is right where a false finding could arise, and errs on the wide side elsewhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import scipy.stats

LEVELS = ("epoch", "recording")
# Ratios that are better when lower; R² is 1 less its ratio. Training on part of the cohort moves
# each by about this share over the number of subjects, which a weak regression's errors hide.
ERRORS = {"mae": 2.0, "r2": 5.0}
TRAINING_TOO = 2.0
TRAINING_TOO_ONCE = 1.6  # with one draw of the folds, the jackknife already sees that draw's luck
Terms = dict[str, tuple[np.ndarray, np.ndarray]]  # numerators and denominators (..., row, class)


@dataclass(frozen=True)
class Predictions:
    """A row for each time that an epoch was held out. The first two may have a leading axis."""

    truth: np.ndarray  # class numbers, or values
    predicted: np.ndarray  # probabilities (row, class), or values (row,)
    guess: np.ndarray  # of a regression that knows only the training subjects' mean
    subject: np.ndarray  # numbers, as are the next two
    recording: np.ndarray
    fold: np.ndarray

    @property
    def is_regression(self) -> bool:
        return self.predicted.ndim == self.truth.ndim

    def at(self, level: str) -> "Predictions":
        """A recording's or subject's prediction in a fold is the mean of its epochs'."""
        if level == "epoch":
            return self
        units = self.fold * (getattr(self, level).max() + 1) + getattr(self, level)
        order = np.argsort(units, kind="stable")
        _, starts, sizes = np.unique(units[order], return_index=True, return_counts=True)
        axis = self.truth.ndim - 1
        sums = np.add.reduceat(self.predicted.take(order, axis), starts, axis)
        mean = sums / (sizes if self.is_regression else sizes[:, None])
        first = order[starts]
        others = (own[first] for own in (self.guess, self.subject, self.recording, self.fold))
        return Predictions(self.truth[..., first], mean, *others)


def _auc_terms(p: Predictions, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs won, and pairs, within each fold: folds' read-outs do not share a scale.

    Each pair is booked to both its rows.
    """
    compared = slice(1 if members.shape[-1] == 2 else 0, None)  # of several, each against the rest
    members, scores = members[..., compared], p.predicted[..., compared]
    won, pairs = np.zeros((2, *members.shape))
    for rows in pd.Series(p.fold).groupby(p.fold).indices.values():
        own = members[..., rows, :]
        size = own.sum(axis=-2, keepdims=True)
        ranks = scipy.stats.rankdata(scores[..., rows, :].round(12), axis=-2)
        within = scipy.stats.rankdata(ranks + len(rows) * own, axis=-2) - own * (len(rows) - size)
        won[..., rows, :] = np.where(own, ranks - within, size - ranks + within)
        pairs[..., rows, :] = np.where(own, len(rows) - size, size)
    return won, pairs


def terms(p: Predictions) -> Terms:
    ones = np.ones((*p.truth.shape, 1))
    if p.is_regression:
        error = (p.predicted - p.truth)[..., None]
        spread = p.truth[..., None] - p.truth.mean()
        return {"mae": (np.abs(error), ones), "r2": (error**2, spread**2)}
    members = p.truth[..., None] == np.arange(p.predicted.shape[-1])
    correct = (p.predicted.argmax(axis=-1) == p.truth)[..., None]
    return {
        "accuracy": (1.0 * correct, ones),
        "balanced_accuracy": (1.0 * (correct & members), 1.0 * members),
        "roc_auc": _auc_terms(p, members),
    }


def _pairs_won(scores: np.ndarray, members: np.ndarray) -> np.ndarray:
    """By members over the others, along the last axis. A tie is broken each way in turn."""
    keys = np.rint(scores * 1e12).astype(np.int64, order="C") << 1 | members
    places, size = np.arange(keys.shape[-1]), np.count_nonzero(members, axis=-1)
    ranks = (np.sort(keys) & 1) @ places + (~np.sort(keys ^ 1) & 1) @ places
    return (ranks - size * (size - 1)) / 2


def summed_terms(p: Predictions, centre: float) -> Terms:
    """The sums (labelling, class) of `terms` in one fold, with R² about `centre`."""
    rows = np.full((len(p.truth), 1), p.truth.shape[1])
    total = partial(np.sum, axis=1, keepdims=True)
    if p.is_regression:
        error = p.predicted - p.truth
        return {
            "mae": (total(abs(error)), rows),
            "r2": (total(error**2), total((p.truth - centre) ** 2)),
        }
    members = p.truth[:, None] == np.arange(p.predicted.shape[-1])[:, None]
    sizes = np.count_nonzero(members, axis=2)
    hits = np.count_nonzero(members & (p.predicted.argmax(axis=-1) == p.truth)[:, None], axis=2)
    compared = slice(1 if members.shape[1] == 2 else 0, None)
    won = _pairs_won(p.predicted.swapaxes(1, 2)[:, compared], members[:, compared])
    return {
        "accuracy": (total(hits), rows),
        "balanced_accuracy": (hits, sizes),
        "roc_auc": (won, (sizes * (rows - sizes))[:, compared]),
    }


def mean_ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Of sums (..., class), over the classes that occur. NaN if none does."""
    present = np.count_nonzero(bottom, axis=-1)
    return np.sum(top / np.where(bottom > 0, bottom, np.inf), axis=-1) / np.where(
        present, present, np.nan
    )


def metrics(p: Predictions) -> dict[str, float]:
    ratios = {
        name: float(mean_ratio(a.sum(axis=0), b.sum(axis=0))) for name, (a, b) in terms(p).items()
    }
    return {name: 1 - ratio if name == "r2" else ratio for name, ratio in ratios.items()}


def chance(p: Predictions) -> dict[str, float]:
    """What always answering the commonest class, or the training mean, scores."""
    if p.is_regression:
        return metrics(replace(p, predicted=p.guess))
    counts = np.unique(p.truth, return_counts=True)[1]
    majority = counts.max() / counts.sum()
    return {"accuracy": majority, "balanced_accuracy": 1 / len(counts), "roc_auc": 0.5}


def jackknife(top: np.ndarray, bottom: np.ndarray, subjects: np.ndarray, sides: int) -> tuple:
    """By how much each subject raises a ratio, and how many equal subjects the sample is worth."""
    top, bottom = (
        np.array([np.bincount(subjects, own) for own in each.T]).T for each in (top, bottom)
    )
    present = bottom.sum(axis=0) > 0
    if not present.any():
        return np.zeros(len(top)), 1.0
    top, bottom = (
        top[:, present] / bottom.sum(axis=0)[present],
        bottom[:, present] / bottom.sum(axis=0)[present],
    )
    left = np.maximum(1 - sides * bottom, 0.25)
    influence = np.mean(sides * (top - top.sum(axis=0) * bottom) / left, axis=1)
    squares = bottom.mean(axis=1) ** 2
    return influence, squares.sum() ** 2 / np.sum(squares**2)


def critical_t(subjects: float) -> float:
    return float(scipy.stats.t.ppf(0.975, max(subjects - 1, 1)))


def interval(
    metric: str, ratio: float, variance: float, subjects: float, inflation: float
) -> tuple:
    """95%. Errors are taken on the log scale, and shares by Wilson's rule."""
    t = critical_t(subjects)
    if metric in ERRORS:
        spread = np.hypot(
            np.sqrt(variance) / (ratio + 1e-300), (inflation > 1) * ERRORS[metric] / subjects
        )
        factor = np.exp(min(t * spread, 10))
        low, high = ratio / factor, ratio * factor
        return (1 - high, 1 - low) if metric == "r2" else (low, high)
    # Where nearly all are right the sample shows no spread, though the next person may be wrong.
    unseen = (2 * ratio - 1) ** 2 / subjects
    reach = t**2 * (variance + unseen * inflation / subjects) / (ratio * (1 - ratio) + unseen)
    return _wilson(ratio, reach)


def _wilson(share: float, reach: float) -> tuple[float, float]:
    """The true values p that lie within sqrt(reach · p · (1 − p)) of a share."""
    half = np.sqrt(reach * share * (1 - share) + reach**2 / 4)
    return (share + reach / 2 - half) / (1 + reach), (share + reach / 2 + half) / (1 + reach)


def by_permutation(share: float, null: np.ndarray) -> tuple[float, float]:
    """Wilson's interval, with each tail as long as that of the scores of permuted labels.

    Those lean below chance, and there the jackknife sees too little spread.
    """
    centre = null.mean()
    reach = (np.quantile(null, [0.975, 0.025]) - centre) ** 2 / max(centre * (1 - centre), 1e-9)
    return _wilson(share, reach[0])[0], _wilson(share, reach[1])[1]


def inflation(p: Predictions) -> float:
    if len(np.unique(p.fold)) == 1:  # nobody who is tested also trains
        return 1.0
    once = len(np.unique(p.fold[p.subject == p.subject[0]])) == 1
    return TRAINING_TOO_ONCE if once else TRAINING_TOO


def score_table(predictions: Predictions, levels: Sequence[str] = LEVELS) -> pd.DataFrame:
    """level, metric, value, its 95% interval, and chance; and for paired tests, the effective
    number of `subjects` and each one's `influence`, whose squares add up to the variance."""
    rows = []
    for level in levels:
        p = predictions.at(level)
        by_chance = chance(p)
        ones = np.ones((len(p.truth), 1))
        people = jackknife(ones, ones, p.subject, 1)[1]
        for metric, (top, bottom) in terms(p).items():
            ratio = float(mean_ratio(top.sum(axis=0), bottom.sum(axis=0)))
            influence, subjects = jackknife(top, bottom, p.subject, 2 if metric == "roc_auc" else 1)
            subjects = people if metric in ERRORS else subjects
            influence *= np.sqrt(inflation(p))
            ends = interval(metric, ratio, influence @ influence, subjects, inflation(p))
            value = 1 - ratio if metric == "r2" else ratio
            rows.append((level, metric, value, *ends, by_chance[metric], subjects, influence))
    columns = ["level", "metric", "value", "ci_low", "ci_high", "chance", "subjects", "influence"]
    return pd.DataFrame(rows, columns=columns)


def paired_test(one: dict, other: dict) -> dict[str, float]:
    """Two rows of `score_table` about the same subjects: their difference, with a t-test."""
    difference = one["value"] - other["value"]
    # Two methods that agree on everyone so far may still part on the next person.
    sizes = {"mae": 1.5 * one["value"], "r2": 3}
    unseen = sizes.get(one["metric"], 1) / one["subjects"] + 1e-12
    error = float(np.hypot(np.linalg.norm(one["influence"] - other["influence"]), unseen))
    reach = critical_t(one["subjects"]) * error
    p_value = 2 * scipy.stats.t.sf(abs(difference) / error, max(one["subjects"] - 1, 1))
    return {
        "difference": difference,
        "ci_low": difference - reach,
        "ci_high": difference + reach,
        "p_value": p_value,
        "error": error,
    }


def holm(p_values: np.ndarray) -> np.ndarray:
    """p-values corrected for their number (Holm 1979)."""
    order = np.argsort(p_values)
    corrected = np.empty(len(p_values))
    steps = np.asarray(p_values)[order] * np.arange(len(order), 0, -1)
    corrected[order] = np.minimum(1, np.maximum.accumulate(steps))
    return corrected
