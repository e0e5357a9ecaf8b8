"""Which of a model's parameters the spectrum of one epoch determines.

Recovery simulates epochs from known parameters, fits them, and compares the estimates with the
truth. Stiffness is how fast the loss rises along each direction in the space of parameters.
`identifiability_table` turns recovery and a cohort's fits into a verdict for each parameter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal
import xarray as xr

from eegdr_lib.core import spectra
from eegdr_lib.core.spectra import EPOCH_SAMPLES, FREQS, SFREQ, in_band, log_z
from eegdr_lib.evaluation.quality import intraclass_correlation
from eegdr_lib.fitting.fit import fit_spectra
from eegdr_lib.fitting.hopf_grid import fit_hopf
from eegdr_lib.fitting.measured import fit_measured, measured_model
from eegdr_lib.fitting.posterior import posterior
from eegdr_lib.fitting.recorded import Recorded
from eegdr_lib.fitting.table import draw_stable
from eegdr_lib.models import hopf, measurement
from eegdr_lib.models.brain_model import BrainModel

ON_BOUND = 0.01  # a value this close to a bound, as a share of the range, counts as on it
_STREAM = 7  # joins the seed, so that draws differ from those that calibrate the intervals


class _Simulator:
    """Welch spectra on `freqs`, of epochs of so many seconds; None is the usual 10 s.

    The window is as long as the grid's step implies. Each epoch is cut from a signal four times as
    long, so that it is not periodic.
    """

    def __init__(self, freqs: np.ndarray, seconds: float | None) -> None:
        self.freqs = freqs
        self.window = round(SFREQ / np.median(np.diff(freqs)))
        self.samples = max(self.window, round(SFREQ * seconds) if seconds else EPOCH_SAMPLES)
        self.long_grid = np.fft.rfftfreq(4 * self.samples, 1 / SFREQ)

    def __call__(self, long_psd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From true spectra (n, bin) on `long_grid`."""
        signals = spectra.draw_signals(long_psd, 4 * self.samples, rng)[:, : self.samples]
        welch_freqs, psd = scipy.signal.welch(signals, SFREQ, "hann", self.window)
        return np.array([np.interp(self.freqs, welch_freqs, row) for row in psd])


def _long_table(**tables: pd.DataFrame) -> pd.DataFrame:
    """Tables (epoch, parameter) as the columns of one, with a row for each epoch and parameter.

    The first table names the parameters. The others must have them in the same order.
    """
    melted = {name: table.melt(var_name="parameter") for name, table in tables.items()}
    first = next(iter(melted.values()))
    return first[["parameter"]].assign(**{name: table["value"] for name, table in melted.items()})


def _draw_and_simulate(
    model: BrainModel, n: int, seed: int, freqs: np.ndarray, seconds: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Stable parameters in the unit box, and the spectrum of one epoch of each."""
    rng = np.random.default_rng([seed, _STREAM])
    positions = draw_stable(model, n, rng)
    simulate = _Simulator(freqs, seconds)
    return positions, simulate(model.spectrum(model.from_unit(positions), simulate.long_grid), rng)


def recovery_spectra(
    model: BrainModel, n: int, seed: int, freqs: np.ndarray = FREQS, seconds: float | None = None
) -> xr.Dataset:
    """The simulated spectra that `recovery` fits, with the parameters that made them.

    Parameters
    ----------
    model, n, seed, freqs, seconds
        As for `recovery`.

    Returns
    -------
    xarray.Dataset
        theta(spectrum, parameter) and psd(spectrum, freq).
    """
    positions, psd = _draw_and_simulate(model, n, seed, freqs, seconds)
    variables = {
        "theta": (("spectrum", "parameter"), model.from_unit(positions)),
        "psd": (("spectrum", "freq"), psd),
    }
    return xr.Dataset(variables, {"parameter": model.parameter_names, "freq": freqs})


def recovery(
    model: BrainModel, n: int, seed: int, freqs: np.ndarray = FREQS, seconds: float | None = None
) -> pd.DataFrame:
    """Simulate an epoch of one channel from stable parameters, and fit it.

    Parameters
    ----------
    model : BrainModel
    n : int
        Epochs to simulate.
    seed : int
    freqs, seconds : ndarray, and float or None
        As `study.freqs` and `study.epoch_seconds`. None is 10 s.

    Returns
    -------
    DataFrame
        A row for each epoch and parameter: `parameter`, `truth`, `best_fit` and
        `posterior_mean` in its unit, and whether the 90% interval `covered` it.
    """
    true_positions, psd = _draw_and_simulate(model, n, seed, freqs, seconds)
    true_theta = model.from_unit(true_positions)
    estimate = posterior(model, freqs, log_z(psd))
    covered = (estimate.low <= true_positions) & (true_positions <= estimate.high)
    return _long_table(
        truth=model.table(true_theta),
        best_fit=model.table(fit_spectra(model, psd, freqs, seed=seed)["theta"].values),
        posterior_mean=model.table(model.from_unit(estimate.mean)),
        covered=pd.DataFrame(covered.astype(float), columns=model.parameter_names),
    )


def _simulate_measured(
    model: BrainModel, n: int, channels: int, simulate: _Simulator, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Random parameters as a table, random measurement terms, and the spectra that they give."""
    freqs, long_grid = simulate.freqs, simulate.long_grid
    prior = Recorded(model, freqs)
    points = prior.draw(n, rng)
    truth = model.table(model.from_unit(points[:, : prior.n_params]))
    theta = truth[model.parameter_names].to_numpy()
    terms = prior.terms(points)
    # The gain brings the geometric mean of the brain's spectrum to 1, as the other terms assume.
    terms[:, 0] /= np.exp(np.log(model.spectrum(theta, freqs)).mean(axis=1))
    long_psd = measurement.measure(model.spectrum(theta, long_grid), terms, long_grid)
    psd = np.mean([simulate(long_psd, rng) for _ in range(channels)], axis=0)
    return truth, terms, psd


def measured_recovery(
    model: BrainModel,
    n: int,
    seed: int,
    estimator: str = "map",
    channels: int = 4,
    *,
    fmin: float = 1,
    fmax: float = 45,
    freqs: np.ndarray = FREQS,
    seconds: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Simulate epochs from stable parameters and random measurement terms, and `fit_measured`.

    Parameters
    ----------
    model : BrainModel
    n, seed : int
    estimator : {"map", "posterior"}
    channels : int
        How many independent ones are averaged.
    fmin, fmax : float
        The band that is fitted, in Hz.
    freqs, seconds
        As for `recovery`.
    **options
        For `fit_measured`.

    Returns
    -------
    DataFrame
        As `recovery`, with the one estimator's column, and the interval's `width` as a share of
        the prior's. The measurement terms follow as logarithms to base 10, muscle and floor
        relative to the brain's level.
    """
    model = measured_model(model)
    rng = np.random.default_rng([seed, _STREAM])
    truth, true_terms, psd = _simulate_measured(model, n, channels, _Simulator(freqs, seconds), rng)
    bins = spectra.fitting_range(freqs, fmin, fmax)
    fit = fit_measured(model, psd[:, bins], freqs[bins], estimator, **options)

    estimates = model.table(fit["theta"].values)
    estimates.update(fit["combination"].to_pandas())
    low = fit["theta_low"].to_pandas().join(fit["combination_low"].to_pandas())
    high = fit["theta_high"].to_pandas().join(fit["combination_high"].to_pandas())
    true_values = truth[low.columns]
    covered = ((low <= true_values) & (true_values <= high)).astype(float)
    width = (high - low) / (true_values.quantile(0.95) - true_values.quantile(0.05))

    term_names = list(measurement.TERMS[1:])  # all but the gain
    brain_level = np.exp(np.log(fit["brain"].values).mean(axis=1, keepdims=True))
    is_power = np.isin(term_names, ["muscle", "floor"])
    units = np.where(is_power, brain_level, np.float64(1))
    truth[term_names] = np.log10(true_terms[:, 1:])
    estimates[term_names] = np.log10(fit["measurement"].values[:, 1:] / units)
    column = "posterior_mean" if estimator == "posterior" else "best_fit"
    return _long_table(truth=truth, **{column: estimates}, covered=covered, width=width)


def hopf_recovery(
    fitted: np.ndarray,
    scales: np.ndarray,
    seed: int,
    freqs: np.ndarray = FREQS,
    seconds: float | None = None,
) -> pd.DataFrame:
    """`recovery` for the Hopf model. It has no prior, so a cohort's fits stand in for the truth.

    Outside the bands the spectrum is continued flat, and the estimate is put back on the
    known scale.

    Parameters
    ----------
    fitted : ndarray, shape (n, 4 x bands)
    scales : ndarray, shape (n,)
        The standard deviations of their natural-log spectra.
    seed : int
    freqs, seconds
        As for `recovery`. The default bands are cut to `freqs`.

    Returns
    -------
    DataFrame
        `parameter`, `truth` and `best_fit`.
    """
    bands = hopf.hopf_bands(None, freqs)
    simulate = _Simulator(freqs, seconds)
    curves = hopf.curve(fitted, freqs, bands)
    in_bands = np.isfinite(curves[0])
    level = np.array(
        [np.interp(simulate.long_grid, freqs[in_bands], curve[in_bands]) for curve in curves]
    )
    psd = simulate(np.exp(level * scales[:, None]), np.random.default_rng(seed))
    shapes = np.log(psd) / scales[:, None]
    shapes += np.mean((curves - shapes)[:, in_bands], axis=1, keepdims=True)
    names = [f"{band}_{name}" for band in bands for name in hopf.PARAMETERS]
    estimates, _ = fit_hopf(shapes, freqs, bands)
    return _long_table(
        truth=pd.DataFrame(fitted, columns=names), best_fit=pd.DataFrame(estimates, columns=names)
    )


def _curvature(curve: Callable[..., np.ndarray], theta: np.ndarray, spans: np.ndarray) -> tuple:
    """Eigenvalues and vectors of the Gauss-Newton matrix, largest first, in units of `spans`."""
    step = 1e-6
    shifts = step * np.diag(spans)
    slopes = (curve(theta[:, None] + shifts) - curve(theta[:, None] - shifts)) / (2 * step)
    values, vectors = np.linalg.eigh(slopes @ slopes.swapaxes(1, 2) / slopes.shape[2])
    return np.maximum(values[:, ::-1], 1e-300), vectors.swapaxes(1, 2)[:, ::-1]


def stiffness(model: BrainModel, theta: np.ndarray, freqs: np.ndarray) -> tuple:
    """The curvature of the log-z loss in the unit box, stiffest first (Gutenkunst et al. 2007).

    Parameters
    ----------
    model : BrainModel
    theta : ndarray, shape (fit, n_params)
    freqs : ndarray, shape (n_freqs,)
        In Hz.

    Returns
    -------
    values : ndarray, shape (fit, direction)
    vectors : ndarray, shape (fit, direction, n_params)
    """
    spans = np.ptp(model.bounds, axis=1)
    return _curvature(lambda shifted: log_z(model.spectrum(shifted, freqs)), theta, spans)


def hopf_stiffness(theta: np.ndarray, band: str, freqs: np.ndarray = FREQS) -> tuple:
    """`stiffness` of one band of the Hopf model, in units of the cohort's deviations.

    Parameters
    ----------
    theta : ndarray, shape (fit, 4 x bands)
    band : str
    freqs : ndarray
        Of the spectra that were fitted, in Hz.

    Returns
    -------
    names : list of str
    values, vectors : ndarray
    """
    by_band = theta.reshape(len(theta), -1, len(hopf.PARAMETERS))
    bands = hopf.hopf_bands(None, freqs)
    band_theta = by_band[:, list(bands).index(band)]
    band_freqs = freqs[in_band(freqs, *bands[band])]
    curve = partial(hopf.curve, freqs=band_freqs, bands={band: bands[band]})
    values, vectors = _curvature(curve, band_theta, band_theta.std(axis=0) + 1e-3)
    return list(hopf.PARAMETERS), values, vectors


def share_on_bound(theta: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each parameter, the share of fits that lie on a bound. A bound may be infinite."""
    span = np.ptp(bounds, axis=1)
    margin = np.where(np.isfinite(span), ON_BOUND * span, 0)
    return np.mean((theta <= bounds[:, 0] + margin) | (theta >= bounds[:, 1] - margin), axis=0)


def _hopf_bounds(freqs: np.ndarray) -> np.ndarray:
    """(4 x bands, 2): for each band, the bounds of `hopf.PARAMETERS`."""
    bands = hopf.hopf_bands(None, freqs)
    by_band = [[(0, np.inf), band, hopf.WIDTHS, (-np.inf, np.inf)] for band in bands.values()]
    return np.reshape(by_band, (-1, 2))


def _recovery_summary(recovered: pd.DataFrame) -> pd.DataFrame:
    """For each parameter, the estimates' rank correlations with the truth, and their intervals."""
    summaries = {}
    for name, rows in recovered.groupby("parameter", sort=False):
        correlations = rows.filter(["truth", "best_fit", "posterior_mean"]).corr("spearman")
        summary = correlations["truth"].drop("truth").add_prefix("recovery_").to_dict()
        summary["coverage"] = rows["covered"].mean() if "covered" in rows else np.nan
        if "width" in rows:
            summary["interval_width"] = rows["width"].median()
        summaries[name] = summary
    return pd.DataFrame.from_dict(summaries, orient="index").rename_axis("parameter")


def identifiability_table(
    model: BrainModel | None,
    recovered: pd.DataFrame,
    fitted: np.ndarray,
    recordings: np.ndarray,
    freqs: np.ndarray = FREQS,
) -> pd.DataFrame:
    """Per parameter, the evidence and whether to `interpret` it.

    Parameters
    ----------
    model : BrainModel or None
        None for the Hopf model.
    recovered : DataFrame
        From `recovery`.
    fitted : ndarray, shape (epoch, n_params)
        The cohort's fits.
    recordings : ndarray, shape (epoch,)
    freqs : ndarray
        Of the cohort's spectra. They decide the Hopf model's bands.

    Returns
    -------
    DataFrame
        The rows of identifiability.csv for one model.
    """
    table = _recovery_summary(recovered)
    if model is None:
        bounds, quantities = _hopf_bounds(freqs), fitted
    else:
        bounds, quantities = model.bounds, model.table(fitted).to_numpy()
    # The table's rows are the parameters, then their combinations, then any measurement terms.
    shares = share_on_bound(fitted, bounds)
    table["on_bound"] = pd.Series(shares, table.index[: len(shares)])
    icc = intraclass_correlation(quantities, recordings)
    table["icc"] = pd.Series(icc, table.index[: len(icc)])

    correlation = table.filter(like="recovery_").iloc[:, 0]
    on_bound = table["on_bound"].fillna(0)
    for_individuals = (correlation >= 0.8) & (on_bound < 0.2)
    for_groups = (correlation >= 0.5) & (on_bound < 0.5)
    verdicts = np.select([for_individuals, for_groups], ["yes", "in groups"], "no")
    return table.assign(interpret=verdicts)
