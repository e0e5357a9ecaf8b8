"""Tables about the stored fits of one brain model, for the chapters that present the models."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib.core.parsing import Ranges
from eegdr_lib.data.tasks import portions
from eegdr_lib.models.brain_model import BrainModel
from eegdr_lib.models.hopf import hopf_bands
from eegdr_lib.study import Study

_AT_A_LIMIT = 0.01  # of a parameter's range
# For a store's variable that is true of a sound fit, the column that counts the others.
_FAULTS = {"stable": "% unstable", "explained": "% flagged"}


def _share_at_a_limit(fit: xr.Dataset, model: BrainModel) -> float:
    theta = fit["z"].values.reshape(-1, len(model.parameters))  # a row for each channel too
    low, high = model.bounds.T
    position = (theta - low) / (high - low)
    return float(np.mean((position < _AT_A_LIMIT) | (position > 1 - _AT_A_LIMIT)))


def fit_quality(fits: Mapping[str, xr.Dataset], model: BrainModel) -> pd.DataFrame:
    """How well, and how fast, several methods fit one model.

    Parameters
    ----------
    fits : {method: xarray.Dataset}
        From `Study.extract`.
    model : BrainModel
        With the bounds that they were fitted in.

    Returns
    -------
    DataFrame
        By method: R², the per cent of parameters within 1% of a bound, that of fits that are
        unstable or flagged where the method tells, and the time.
    """
    rows = {}
    for method, fit in fits.items():
        r2 = fit["r2"].values
        row = {"mean R²": r2.mean()}
        for variable, heading in _FAULTS.items():
            if variable in fit:
                row[heading] = round(100 * (1 - float(fit[variable].mean())), 1)
        rows[method] = row | {
            "% at a limit": round(100 * _share_at_a_limit(fit, model), 1),
            "5th percentile of R²": np.percentile(r2, 5),
            "ms per epoch": 1000 * fit.attrs["seconds"] / len(r2),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def recording_terms(study: Study, fit: xr.Dataset) -> pd.DataFrame:
    """The median of each term of the measurement, for each recording and condition.

    Parameters
    ----------
    study : Study
    fit : xarray.Dataset
        The latents of `ctm_map_avg`.

    Returns
    -------
    DataFrame (recording, term)
    """
    return fit["measurement"].to_pandas().groupby(portions(study.labels)).median()


def peak_bands(bands: Ranges, freqs: np.ndarray) -> dict[str, tuple[float, float]]:
    """The bands that get a Hopf peak, cut to `freqs`. One with under 1 Hz or 4 bins is left out.

    Parameters
    ----------
    bands : {name: (low, high)}, or that as text
    freqs : ndarray
        Those that are fitted, in Hz.

    Returns
    -------
    dict
    """
    return hopf_bands(bands, freqs)
