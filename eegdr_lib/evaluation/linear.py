"""The linear read-out: logistic or ridge regression, its penalty chosen on training subjects."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold

PENALTIES = np.logspace(2, -4, 7)  # per sample, strongest first
INNER_FOLDS = 3
CLIP_SD = 10  # a parameter that sat on a bound in training would otherwise dominate when it moves


def _ridge_path(x: np.ndarray, y: np.ndarray, new: np.ndarray, penalties: np.ndarray) -> list:
    centre = x.mean(axis=0)
    x = x - centre
    variances, axes = np.linalg.eigh((x.T @ x).astype(float) / len(x))
    along, projected = (
        axes.T @ (x.T @ (y - y.mean()).astype(x.dtype)) / len(x),
        (new - centre) @ axes,
    )
    return [y.mean() + projected @ (along / (variances + penalty)) for penalty in penalties]


def _logistic_path(
    x: np.ndarray, y: np.ndarray, new: np.ndarray, penalties: np.ndarray, n_classes: int
) -> list:
    present, path = np.unique(y), []
    model = LogisticRegression(class_weight="balanced", max_iter=300, warm_start=True)
    for penalty in penalties:
        probabilities = np.zeros((len(new), n_classes))
        probabilities[:, present] = 1.0
        if len(present) > 1:
            with warnings.catch_warnings():
                # At the weakest penalties, stopping at the limit is only more regularisation.
                warnings.simplefilter("ignore", ConvergenceWarning)
                model.set_params(C=1 / (penalty * len(x))).fit(x, y)
            probabilities[:, present] = model.predict_proba(new)
        path.append(probabilities)
    return path


def _validation_loss(y: np.ndarray, prediction: np.ndarray) -> float:
    if prediction.ndim == 1:
        return float(np.mean((y - prediction) ** 2))
    likelihood = np.maximum(prediction[np.arange(len(y)), y], 1e-6)
    return float(-np.sum(np.log(likelihood) / np.bincount(y)[y]))  # every class counts the same


def predict_linear(
    x: np.ndarray, y: np.ndarray, subjects: np.ndarray, new: np.ndarray, n_classes: int
) -> np.ndarray:
    """Probabilities (new, class), or values (new,) if `n_classes` is 0. Inputs are standardised."""
    x, new = (np.clip(values, -CLIP_SD, CLIP_SD) for values in (x, new))

    def path(rows: np.ndarray | slice, at: np.ndarray, penalties: np.ndarray) -> list:
        if n_classes:
            return _logistic_path(x[rows], y[rows], at, penalties, n_classes)
        return _ridge_path(x[rows], y[rows], at, penalties)

    n_folds, best = min(INNER_FOLDS, len(set(subjects))), len(PENALTIES) // 2
    if n_folds > 1:
        trials = np.empty((len(PENALTIES), len(y), *([n_classes] if n_classes else [])))
        for train, test in GroupKFold(n_folds).split(x, groups=subjects):
            trials[:, test] = path(train, x[test], PENALTIES)
        best = int(np.argmin([_validation_loss(y, trial) for trial in trials]))
    return path(slice(None), new, PENALTIES[best : best + 1])[0]
