"""What a change in a corticothalamic quantity means in the spectrum, according to the model.

The spectrum is the brain's alone, without muscle or filters, within the fitted band. Its slope is
the exponent of the power law that follows it best, so a higher one is steeper. Its peak is the
highest local maximum above that law from 5 to 15 Hz.
"""

import math

import numpy as np
import pandas as pd

from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.models.brain_model import BrainModel
from eegdr_lib.results.measured_fits import model_and_band
from eegdr_lib.study import Study

LOOP_GAINS = ["X", "Y", "Z"]
FEATURES = ["peak_hz", "peak_db", "slope"]
_PEAK_RANGE = (5.0, 15.0)  # Hz
_GRID_POINTS = 400
_MAX_FITS = 200
_STEP = 0.002  # of a parameter's range, or of a loop gain; small, so that most fits stay stable
_MIN_SHARE_WITH_PEAK = 0.25  # of the fits; with fewer, nothing is said of the peak


def with_loop_gains(theta: np.ndarray, gains: pd.DataFrame) -> np.ndarray:
    """Parameters like `theta` (8,) or (row, 8), but with the X, Y and Z of each row of `gains`."""
    moved = np.array(np.broadcast_to(theta, (len(gains), theta.shape[-1])))
    _, g_ei, _, g_esre, _, alpha, beta, _ = moved.T
    ee_column, ese_column, srs_column = 0, 2, 4  # of G_ee, G_ese and G_srs
    moved[:, ee_column] = gains["X"] * (1 - g_ei)
    moved[:, srs_column] = -gains["Z"] * (alpha + beta) ** 2 / (alpha * beta)
    moved[:, ese_column] = gains["Y"] * (1 - moved[:, srs_column]) * (1 - g_ei) - g_esre
    return moved


def _features(model: BrainModel, theta: np.ndarray, fmin: float, fmax: float) -> pd.DataFrame:
    """FEATURES for each row of `theta`. NaN for an unstable one, and for a peak that is absent."""
    freqs = np.geomspace(fmin, fmax, _GRID_POINTS)
    log_freqs = np.log10(freqs)
    decibels = 10 * np.log10(model.spectrum(theta, freqs))
    slopes, offsets = np.polyfit(log_freqs, decibels.T, 1)
    above_law = decibels - np.outer(slopes, log_freqs) - offsets[:, None]

    before, middle, after = above_law[:, :-2], above_law[:, 1:-1], above_law[:, 2:]
    in_range = (freqs[1:-1] >= _PEAK_RANGE[0]) & (freqs[1:-1] <= _PEAK_RANGE[1])
    is_peak = in_range & (middle > before) & (middle > after)
    highest = np.arange(len(theta)), np.where(is_peak, middle, -np.inf).argmax(axis=1)
    before, middle, after = before[highest], middle[highest], after[highest]
    # The top of a parabola through the three points, since a small step moves it by under one.
    shift = (before - after) / (2 * (before - 2 * middle + after))
    log_centre = log_freqs[1:-1][highest[1]] + shift * (log_freqs[1] - log_freqs[0])
    has_peak = is_peak.any(axis=1)
    columns = {
        "peak_hz": 10 ** np.where(has_peak, log_centre, np.nan),
        "peak_db": np.where(has_peak, middle - shift * (before - after) / 4, np.nan),
        "slope": -slopes / 10,
    }
    features = pd.DataFrame(columns)
    features[~model.surely_stable(theta)] = np.nan
    return features


def _stepped(model: BrainModel, theta: np.ndarray, quantity: str, step: float) -> np.ndarray:
    """`theta` with one quantity changed. A loop gain leaves the other two as they are."""
    quantities = model.table(theta)
    quantities[quantity] += step
    if quantity in LOOP_GAINS:
        return with_loop_gains(theta, quantities)
    return quantities[model.parameter_names].to_numpy()


def feature_slopes(model: BrainModel, theta: np.ndarray, fmin: float, fmax: float) -> pd.DataFrame:
    """(quantity, feature): the change for one unit of the quantity, as a median over `theta`."""
    ranges = dict.fromkeys(LOOP_GAINS, 1.0) | dict(
        zip(model.parameter_names, np.ptp(model.bounds, axis=1))
    )
    rows = {}
    for quantity, extent in ranges.items():
        step = _STEP * extent
        raised = _features(model, _stepped(model, theta, quantity, step), fmin, fmax)
        lowered = _features(model, _stepped(model, theta, quantity, -step), fmin, fmax)
        changes = (raised - lowered) / (2 * step)
        is_common = changes.count() >= _MIN_SHARE_WITH_PEAK * changes["slope"].count()
        rows[quantity] = changes.median().where(is_common)
    return pd.DataFrame(rows).T.rename_axis("quantity")


def in_the_spectrum(study: Study, table: pd.DataFrame, method: str = MEASURED) -> pd.DataFrame:
    """What one unit more of each brain quantity does to the model's spectrum, with all else held.

    Parameters
    ----------
    study : Study
    table : DataFrame
        From `study.table(method)`. Up to 200 of its rows are each changed a little, and
        the median is taken, so the result holds for small changes in a typical person.
    method : {"ctm_map_avg", "ctm_npe_avg"}

    Returns
    -------
    DataFrame (quantity, feature)
        The changes in `peak_hz` and `peak_db`, the frequency and height of the peak between 5 and
        15 Hz, and in `slope`, the exponent by which power falls. NaN if few fits have a peak.
    """
    model, fmin, fmax = model_and_band(study, method)
    stride = math.ceil(len(table) / _MAX_FITS)
    return feature_slopes(model, table[model.parameter_names].to_numpy()[::stride], fmin, fmax)
