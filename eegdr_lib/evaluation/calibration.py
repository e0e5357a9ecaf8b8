"""Turns a read-out's probabilities into ones that can be taken at their word.

A probability is calibrated if, of all people who are given 70%, about 70% are in the class. The
linear read-out is not: it takes all classes to be equally common, and a person's epochs to be
independent. Platt's sigmoid corrects it, as learned from the predictions for held-out people.
"""

import numpy as np
from scipy.special import logit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV

from eegdr_lib.evaluation.scores import Predictions

_SMALLEST_PROBABILITY = 1e-4  # so that one very sure mistake does not decide the sigmoid


class _GivenLogOdds(ClassifierMixin, BaseEstimator):
    """A classifier whose input is its output, for scikit-learn to calibrate."""

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: object = None) -> "_GivenLogOdds":
        self.classes_ = np.unique(y)
        return self

    def decision_function(self, X: np.ndarray) -> np.ndarray:
        return X[:, 1] if X.shape[1] == 2 else X

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[X.argmax(axis=1)]


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return logit(np.clip(probabilities, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY))


class ProbabilityCalibration:
    """Learned from `held_out`, which has a row for each time that a recording was held out."""

    def __init__(self, held_out: Predictions) -> None:
        log_odds = _log_odds(held_out.predicted)
        self._lowest, self._highest = log_odds.min(axis=0), log_odds.max(axis=0)
        # Every person counts once, however many recordings and draws of the folds there are.
        weights = 1 / np.bincount(held_out.subject)[held_out.subject]
        rows = np.arange(len(log_odds))  # all are out of fold already, so none is split off
        self._sigmoid = CalibratedClassifierCV(_GivenLogOdds(), method="sigmoid", cv=[(rows, rows)])
        self._sigmoid.fit(log_odds, held_out.truth, sample_weight=weights)

    def __call__(self, probabilities: np.ndarray) -> np.ndarray:
        """(row, class). Nobody is given more certainty than a held-out person was."""
        log_odds = np.clip(_log_odds(probabilities), self._lowest, self._highest)
        return self._sigmoid.predict_proba(log_odds)
