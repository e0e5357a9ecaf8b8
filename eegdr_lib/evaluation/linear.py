"""Read-outs without a network: a regularised linear one, or the user's scikit-learn estimator.

A read-out predicts a label from latents. `x` are its training rows and `new` the rows to predict;
`n_classes` is 0 if the label is a number. A labelling is one vector of labels, true or permuted,
and a unit is a group of rows that share their label in every labelling, such as a recording.

Classes go to the nearest class mean in the metric of the latents' shrunk covariance, which for two
classes is linear discriminant analysis with equal priors. Numbers go by ridge regression. Neither
decomposition depends on the labels, so hundreds of labellings cost little more than one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import GridSearchCV, GroupKFold, RandomizedSearchCV

from eegdr_lib.core.arrays import blocks
from eegdr_lib.store.steps import Step

LINEAR = Step("linear read-out", version=2, change="its intervals hold their error rate")
ESTIMATOR = Step("your read-out", version=1)
PENALTIES = np.logspace(2, -4, 7)  # strongest first
INNER_FOLDS = 3
CLIP_SD = 10  # a parameter that sat on a bound in training would otherwise dominate when it moves
_ABSENT_CLASS_LOGIT = -1e3  # for a class with no training rows
_MAX_LOG_LOSS = 14  # of one unit, so that a single confident mistake does not choose the penalty


class _Axes:
    """The principal axes of some training rows, and their units' means along those.

    `products` is x.T @ x of the rows, `means` is (unit, dimension), and `sizes` counts the rows of
    each unit. In this class, labellings are (labelling, unit).
    """

    def __init__(self, products: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> None:
        self.shares = sizes / sizes.sum()
        self.centre = self.shares @ means
        covariance = products / sizes.sum() - np.outer(self.centre, self.centre)
        variances, self.axes = np.linalg.eigh(covariance)
        self.variances = np.maximum(variances, 0)
        self.unit_means = self.project(means)

    def project(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) @ self.axes

    def coefficients(self, labellings: np.ndarray, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
        """Class means (labelling, class, axis), and an intercept (labelling, class) for each.

        A number has one "class", with each axis's covariance with the number in place of a mean.
        """
        n_labellings, n_units = labellings.shape
        if not n_classes:
            mean_label = (labellings @ self.shares)[:, None]
            covariances = ((labellings - mean_label) * self.shares) @ self.unit_means
            return covariances[:, None], mean_label
        weights = _class_members(labellings, n_classes) * self.shares
        totals = weights.sum(axis=2, keepdims=True)
        means = (weights / np.maximum(totals, 1e-300)).reshape(-1, n_units) @ self.unit_means
        intercepts = np.where(totals[..., 0] > 0, 0, _ABSENT_CLASS_LOGIT)
        return means.reshape(n_labellings, n_classes, -1), intercepts

    def outputs(
        self, labellings: np.ndarray, n_classes: int, new: np.ndarray, penalties: np.ndarray
    ) -> np.ndarray:
        """(labelling, class, penalty, new): logits or values. `new` is already projected."""
        coefficients, intercepts = self.coefficients(labellings, n_classes)
        n_axes = coefficients.shape[2]
        precisions = 1 / (self.variances + penalties[:, None])
        flat = coefficients.reshape(-1, n_axes)
        if len(flat) < len(new):  # scale whichever has fewer rows
            outputs = (flat[:, None] * precisions).reshape(-1, n_axes) @ new.T
        else:
            outputs = flat @ (precisions[:, None] * new).reshape(-1, n_axes).T
        outputs = outputs.reshape(len(flat), len(penalties), -1)
        if n_classes:  # half the squared length of each class mean
            outputs -= (flat**2 @ precisions.T)[..., None] / 2
        return outputs.reshape(*intercepts.shape, *outputs.shape[1:]) + intercepts[..., None, None]


class _InnerFold(NamedTuple):
    held_out: np.ndarray  # bool (unit,)
    axes: _Axes  # of the other units
    new: np.ndarray  # the means of the held-out units, along those axes


class Linear:
    """The linear read-out of standardised training rows `x`, ready for any labelling.

    `units` and `subjects` have a value for each row. The penalty is chosen for each labelling, by
    inner folds of the subjects.
    """

    def __init__(self, x: np.ndarray, units: np.ndarray, subjects: np.ndarray) -> None:
        x = np.clip(x, -CLIP_SD, CLIP_SD)
        _, self.first_rows, self.sizes = np.unique(units, return_index=True, return_counts=True)
        means = pd.DataFrame(x, copy=False).groupby(units).mean().to_numpy(float)

        n_folds = min(INNER_FOLDS, len(set(subjects)))
        fold_of_row = np.zeros(len(x), int)
        if n_folds > 1:
            for fold, (_, rows) in enumerate(GroupKFold(n_folds).split(x, groups=subjects)):
                fold_of_row[rows] = fold
        products = [_products(x, np.flatnonzero(fold_of_row == fold)) for fold in range(n_folds)]
        all_products = np.sum(products, axis=0)

        self.whole = _Axes(all_products, means, self.sizes)
        self.inner_folds: list[_InnerFold] = []
        if n_folds > 1:
            for fold in range(n_folds):
                held_out = fold_of_row[self.first_rows] == fold
                axes = _Axes(all_products - products[fold], means[~held_out], self.sizes[~held_out])
                self.inner_folds.append(_InnerFold(held_out, axes, axes.project(means[held_out])))

    def _best_penalties(self, labellings: np.ndarray, n_classes: int) -> np.ndarray:
        """An index into PENALTIES for each labelling of the units."""
        if not self.inner_folds:
            return np.full(len(labellings), len(PENALTIES) // 2)
        weights = np.tile(self.sizes.astype(float), (len(labellings), 1))
        if n_classes:  # every class counts the same
            class_sizes = _class_members(labellings, n_classes) @ self.sizes
            weights /= np.take_along_axis(class_sizes, labellings, axis=1)
        losses = np.zeros((len(labellings), len(PENALTIES)))
        for held_out, axes, new in self.inner_folds:
            outputs = axes.outputs(labellings[:, ~held_out], n_classes, new, PENALTIES)
            truth = labellings[:, None, None, held_out]
            unit_losses = _log_loss(outputs, truth) if n_classes else (outputs - truth) ** 2
            losses += np.sum(unit_losses[:, 0] * weights[:, None, held_out], axis=2)
        return losses.argmin(axis=1)

    def penalty(self, y: np.ndarray, n_classes: int) -> float:
        """The one of PENALTIES that `predict` uses for these labels of the training rows."""
        (best,) = self._best_penalties(y[None, self.first_rows], n_classes)
        return float(PENALTIES[best])

    def project(self, new: np.ndarray) -> np.ndarray:
        return self.whole.project(np.clip(new, -CLIP_SD, CLIP_SD))

    def predict(self, labellings: np.ndarray, new: np.ndarray, n_classes: int) -> np.ndarray:
        """Probabilities (labelling, new, class), or values (labelling, new).

        `labellings` is (labelling, training row), and `new` comes from `project`.
        """
        labellings = labellings[:, self.first_rows]
        best = self._best_penalties(labellings, n_classes)
        outputs = np.empty((len(labellings), max(1, n_classes), len(new)))
        for index in np.unique(best):
            chosen = best == index
            by_penalty = self.whole.outputs(labellings[chosen], n_classes, new, PENALTIES[[index]])
            outputs[chosen] = by_penalty[:, :, 0]
        return softmax(outputs, axis=1).swapaxes(1, 2) if n_classes else outputs[:, 0]


def _class_members(labellings: np.ndarray, n_classes: int) -> np.ndarray:
    """Bool (labelling, class, unit)."""
    return labellings[:, None] == np.arange(n_classes)[:, None]


def _log_loss(logits: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Minus the log probability of the true class. Axis 1 is the class; it is kept."""
    odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -50))
    n_classes = logits.shape[1]
    true_odds = sum((truth == label) * odds[:, label : label + 1] for label in range(n_classes))
    return -np.maximum(np.log(true_odds / odds.sum(axis=1, keepdims=True)), -_MAX_LOG_LOSS)


def _products(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """x[rows].T @ x[rows] in float64, without a float64 copy of the whole."""
    pieces = (x[rows[block]].astype(float) for block in blocks(len(rows), 4096))
    return np.sum([piece.T @ piece for piece in pieces], axis=0)


def predict_linear(
    x: np.ndarray, y: np.ndarray, subjects: np.ndarray, new: np.ndarray, n_classes: int
) -> np.ndarray:
    """Probabilities (new, class), or values (new,) if `n_classes` is 0. Inputs are standardised."""
    units = pd.MultiIndex.from_arrays([subjects, y]).factorize()[0]
    linear = Linear(x, units, subjects)
    return linear.predict(y[None], linear.project(new), n_classes)[0]


def predict_constant(
    x: np.ndarray, y: np.ndarray, subjects: np.ndarray, new: np.ndarray, n_classes: int
) -> np.ndarray:
    """As `predict_linear`, knowing only the training labels."""
    guess = np.bincount(y, minlength=n_classes) / len(y) if n_classes else y.mean()
    return np.array([guess] * len(new))


def predict_with(
    estimator: BaseEstimator,
    x: np.ndarray,
    y: np.ndarray,
    subjects: np.ndarray,
    new: np.ndarray,
    n_classes: int,
    seed: int,
) -> np.ndarray:
    """As `predict_linear`. A search gets the subjects as its groups, and an unset seed is set."""
    model = clone(estimator)
    seeds = {
        name: seed
        for name, value in model.get_params().items()
        if name.endswith("random_state") and value is None
    }
    model.set_params(**seeds)
    if isinstance(model, GridSearchCV | RandomizedSearchCV):
        model.fit(x, y, groups=subjects)
    else:
        model.fit(x, y)
    if not n_classes:
        return np.ravel(model.predict(new))
    probabilities = np.zeros((len(new), n_classes))
    if hasattr(model, "predict_proba"):
        probabilities[:, np.unique(y)] = model.predict_proba(new)
    elif hasattr(model, "decision_function"):
        margins = model.decision_function(new)
        if margins.ndim == 1:  # two classes: the margin of the second over the first
            margins = np.c_[np.zeros_like(margins), margins]
        probabilities[:, np.unique(y)] = softmax(margins, axis=1)
    else:
        probabilities[range(len(new)), model.predict(new)] = 1
    return probabilities
