"""Three numbers that clinicians read off a spectrum, without any brain model.

The slope is the exponent of the power law that follows the spectrum best, so a higher one is
steeper. The alpha peak is where the smoothed spectrum stands highest above that law, from 5 to
15 Hz. The theta/alpha ratio compares the mean power at 4-8 Hz with that at 8-13 Hz, in decibels.
"""

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from eegdr_lib.core.spectra import BANDS, in_band

PLAIN_FEATURES = {"peak_hz": "Hz", "slope": "", "theta_alpha": "dB"}  # and their units
_PEAK_RANGE = (5.0, 15.0)  # Hz
_PEAK_STEP = 0.05  # Hz
_SMOOTHING = 0.5  # Hz; the deviation of a Gaussian window
_LAW_POINTS = 400


def _peak(above_law: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    low, high = max(_PEAK_RANGE[0], freqs[0]), min(_PEAK_RANGE[1], freqs[-1])
    candidates = np.arange(low, high + _PEAK_STEP / 2, _PEAK_STEP)
    width = max(_SMOOTHING, np.median(np.diff(freqs)) / 2)
    windows = np.exp(-0.5 * ((freqs[:, None] - candidates) / width) ** 2)
    smoothed = above_law @ (windows / windows.sum(axis=0))
    return candidates[smoothed.argmax(axis=1)]


def plain_features(psd: np.ndarray, freqs: np.ndarray) -> pd.DataFrame:
    """A row for each spectrum of linear power (row, freq), with the features that `freqs` allow."""
    levels, log_freqs = np.log10(psd), np.log10(freqs)
    # Each octave counts the same, or the many high frequencies would decide alone.
    even_log_freqs = np.linspace(log_freqs[0], log_freqs[-1], _LAW_POINTS)
    even_levels = make_interp_spline(log_freqs, levels.T, k=1)(even_log_freqs)
    slopes, offsets = np.polyfit(even_log_freqs, even_levels, 1)
    features = {"slope": -slopes}

    theta, alpha = in_band(freqs, *BANDS["theta"]), in_band(freqs, *BANDS["alpha"])
    if theta.any() and alpha.any():
        above_law = levels - np.outer(slopes, log_freqs) - offsets[:, None]
        features["peak_hz"] = _peak(above_law, freqs)
        ratio = psd[:, theta].mean(axis=1) / psd[:, alpha].mean(axis=1)
        features["theta_alpha"] = 10 * np.log10(ratio)
    return pd.DataFrame(features).filter(PLAIN_FEATURES)
