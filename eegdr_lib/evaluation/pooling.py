"""Pools the estimates of a few independent studies: a meta-analysis.

The pooled estimate is a weighted mean that lets the studies' true values differ (random effects).
Heterogeneity is how much they differ beyond what their errors explain. Studies lie along the last
axis, so many sets of them can be pooled at once. statsmodels' `combine_effects` gives the same
estimate and error, for one set at a time.

A few studies hardly show their heterogeneity, so the usual interval, of 1.96 errors, is too narrow.
`interval` takes Student's t instead, and holds while the true values vary by no more than one
study's error. `cautious_interval` holds however much they vary, but for two studies it is often
very wide. benchmarks/pooled_error_rates.py measures how often these and other candidates miss.
"""

from typing import NamedTuple

import numpy as np
import scipy.stats
from numpy.typing import ArrayLike

EXTRA_FREEDOM = 3  # degrees, beyond those of the modified Hartung-Knapp interval
_NORMAL_95 = scipy.stats.norm.isf(0.025)
_NEWTON_STEPS = 60
_TINY = 1e-300


class PooledEstimate(NamedTuple):
    estimate: np.ndarray
    error: np.ndarray
    error_by_scatter: np.ndarray  # Hartung and Knapp's, from the studies' scatter alone
    weights: np.ndarray  # (..., study); they add up to 1
    heterogeneity: np.ndarray  # I²: the share of the studies' scatter that is beyond their errors
    p_heterogeneity: np.ndarray  # of Cochran's test that all true values are equal

    def interval(self, extra_freedom: float = EXTRA_FREEDOM) -> tuple[np.ndarray, np.ndarray]:
        """A 95% interval for studies that are much alike."""
        freedom = self.weights.shape[-1] - 1 + extra_freedom
        half_width = scipy.stats.t.isf(0.025, freedom) * self.error
        return self.estimate - half_width, self.estimate + half_width

    def cautious_interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Hartung and Knapp's 95% interval. Where studies agree by luck, that is far too narrow,
        so it is never narrower than `interval`."""
        half_width = scipy.stats.t.isf(0.025, self.weights.shape[-1] - 1) * self.error_by_scatter
        low, high = self.interval()
        return np.minimum(low, self.estimate - half_width), np.maximum(
            high, self.estimate + half_width
        )


def error_of_interval(low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """The normal error that gives this 95% interval. So a small study's Student's t is kept."""
    return (np.asarray(high, float) - np.asarray(low, float)) / (2 * _NORMAL_95)


def _squared_deviations(estimates: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    mean = np.average(estimates, axis=-1, weights=precisions, keepdims=True)
    return (estimates - mean) ** 2


def _variance_between(estimates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(..., 1): what must be added to each variance to explain the scatter (Paule and Mandel)."""
    between = np.zeros((*estimates.shape[:-1], 1))
    for _ in range(_NEWTON_STEPS):
        precisions = 1 / (variances + between)
        scatter = precisions * _squared_deviations(estimates, precisions)
        excess = scatter.sum(axis=-1, keepdims=True) - (estimates.shape[-1] - 1)
        if np.all(excess < 1e-10):
            break
        slope = np.sum(precisions * scatter, axis=-1, keepdims=True)
        between += np.maximum(excess, 0) / np.maximum(slope, _TINY)
    return between


def pool_estimates(estimates: ArrayLike, errors: ArrayLike) -> PooledEstimate:
    """From the estimates (..., study) of two or more studies, and their standard errors."""
    values, variances = np.asarray(estimates, float), np.asarray(errors, float) ** 2
    precisions = 1 / (variances + _variance_between(values, variances))
    weights = precisions / precisions.sum(axis=-1, keepdims=True)
    cochran = np.sum(_squared_deviations(values, 1 / variances) / variances, axis=-1)
    scatter = np.sum(weights * _squared_deviations(values, precisions), axis=-1)
    freedom = values.shape[-1] - 1
    return PooledEstimate(
        estimate=np.sum(weights * values, axis=-1),
        error=precisions.sum(axis=-1) ** -0.5,
        error_by_scatter=np.sqrt(scatter / freedom),
        weights=weights,
        heterogeneity=1 - freedom / np.maximum(cochran, freedom),
        p_heterogeneity=scipy.stats.chi2.sf(cochran, freedom),
    )


def signed_z(effects: ArrayLike, p_values: ArrayLike) -> np.ndarray:
    """Two-sided p-values as normal deviates, with the signs of their effects."""
    return np.sign(effects) * scipy.stats.norm.isf(np.maximum(p_values, _TINY) / 2)


def combined_z(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Stouffer's weighted sum. It is standard normal if no study has an effect."""
    return np.sum(weights * z, axis=-1) / np.linalg.norm(weights, axis=-1)
