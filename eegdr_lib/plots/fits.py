"""Figures of fitted brain models and trained networks.

Most take a method's latents, a dataset whose `z` (fold, epoch, feature) holds the fitted
parameters. A "log-z" spectrum is log power, z-scored over frequency, so only its shape is left.
"""

from collections.abc import Callable, Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegdr_lib.core.errors import require_choice
from eegdr_lib.core.spectra import FREQS, log_z
from eegdr_lib.data.tasks import portions
from eegdr_lib.models.brain_model import BrainModel
from eegdr_lib.models.measurement import muscle_shape
from eegdr_lib.plots.basic import topomaps
from eegdr_lib.plots.names import class_title
from eegdr_lib.plots.parameter_names import parameter_title
from eegdr_lib.plots.style import (
    DATA,
    FIT,
    FREQUENCY,
    LOG_Z,
    MUTED,
    UV2_PER_V2,
    Canvas,
    finish,
    panels,
    power_label,
    short,
    thin_points,
)
from eegdr_lib.study import Study
from eegdr_lib.study.folder import ABSOLUTE_POWER

_FEW_POINTS = 100  # up to here, they are drawn larger and darker
_LETTERS_UNDER_A_PANEL = 14
_SWEEP_STEPS = 40
_SWEEP_CURVES = 5


def _parameter_titles(names: Sequence[str], model: BrainModel | None) -> list[str]:
    """On two lines, since panels are narrow."""
    return [parameter_title(model, name, "\n") for name in names]


def _stable_sweep(model: BrainModel, centre: np.ndarray, index: int) -> np.ndarray:
    """Stable parameter sets that differ from `centre` only at `index`, in ascending order."""
    low, high = model.bounds[index]
    theta = np.tile(centre, (_SWEEP_STEPS + 1, 1))
    # The last row stays the centre, so that at least one is stable.
    theta[:-1, index] = np.linspace(low, high, _SWEEP_STEPS)
    stable = theta[model.is_stable(theta)]
    ascending = stable[np.argsort(stable[:, index])]
    evenly_spaced = np.linspace(0, len(stable) - 1, _SWEEP_CURVES).astype(int)
    return ascending[evenly_spaced]


def parameter_sweeps(
    model: BrainModel, centre: np.ndarray, fig: Canvas = None, freqs: np.ndarray = FREQS
) -> Figure:
    """The log-z spectrum as each parameter crosses the stable part of its range.

    Parameters
    ----------
    model : BrainModel
    centre : ndarray, shape (n_params,)
        Stable parameters, in their units, at which the others are held.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.
    freqs : ndarray
        In Hz.

    Returns
    -------
    Figure
    """
    columns = 4 if len(centre) > 6 else 3
    figure, axes = panels(len(centre), columns, 2.1, fig, sharey=True)
    titles = _parameter_titles(model.parameter_names, model)
    colours = plt.cm.viridis(np.linspace(0, 0.9, _SWEEP_CURVES))
    for index, (axis, title) in enumerate(zip(axes, titles)):
        theta = _stable_sweep(model, centre, index)
        axis.set(title=title, prop_cycle=plt.cycler(color=colours))
        lines = axis.plot(freqs, log_z(model.spectrum(theta, freqs)).T, linewidth=1)
        for end in (0, -1):
            lines[end].set_label(f"{theta[end, index]:.3g}")
    return finish(figure, axes, FREQUENCY, LOG_Z)


def example_fits(
    study: Study, fit: xr.Dataset, bins: np.ndarray, curve: Callable, fig: Canvas = None
) -> Figure:
    """The best, median and worst fit of a channel-averaged method, with their residuals.

    Parameters
    ----------
    study : Study
    fit : xarray.Dataset
        The method's latents, with `r2`.
    bins : ndarray of bool, shape (freq,)
        The part of `study.freqs` that was fitted.
    curve : callable
        From parameters (n_params,) to the log-z spectrum on those bins.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    r2 = fit["r2"].values
    worst_first = np.argsort(r2)
    examples = {
        "Best": worst_first[-1],
        "Median": worst_first[len(r2) // 2],
        "Worst": worst_first[0],
    }
    figure, axes = panels(6, 3, 1.7, fig, sharex=True, sharey="row", height_ratios=[5, 2])
    fit_axes, residual_axes = axes[:3], axes[3:]
    freqs = study.freqs[bins]
    for top, bottom, (name, epoch) in zip(fit_axes, residual_axes, examples.items()):
        channel_average = study.epochs["psd"][epoch].values.astype(float).mean(axis=0)
        data = log_z(channel_average[bins])
        fitted = curve(fit["z"][0, epoch].values)
        top.plot(freqs, data, color=DATA, linewidth=0.8, label="data")
        top.plot(freqs, fitted, color=FIT, linewidth=1.8, label="model")
        top.set_title(f"{name}: R² = {r2[epoch]:.3f}")
        bottom.axhline(0, color=MUTED, linewidth=0.8)
        bottom.plot(freqs, data - fitted, color=DATA, linewidth=0.8)
    fit_axes[0].set_ylabel(LOG_Z)
    residual_axes[0].set_ylabel("Residual (z)")
    return finish(figure, fit_axes, FREQUENCY)


def measured_fits(
    fit: xr.Dataset,
    psd: np.ndarray,
    chosen: Mapping[str, int],
    fig: Canvas = None,
    unit: str = ABSOLUTE_POWER,
) -> Figure:
    """Fits over the data, split into brain, muscle, floor and filters.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit_measured`.
    psd : ndarray, shape (n, n_freqs)
        What it was given, in V²/Hz.
    chosen : {title: row}
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.
    unit : str
        As `study.power_unit`.

    Returns
    -------
    Figure
    """
    figure, axes = panels(len(chosen), 3, 2.4 if len(chosen) > 3 else 2.9, fig, sharex=True)
    freqs = fit["freq"].values
    for axis, (title, row) in zip(axes, chosen.items()):
        row_fit = fit.isel(spectrum=row)
        data = UV2_PER_V2 * psd[row]
        fitted = UV2_PER_V2 * row_fit["fitted"]
        muscle, floor = UV2_PER_V2 * row_fit["measurement"].sel(term=["muscle", "floor"]).values
        parts = {
            "brain": UV2_PER_V2 * row_fit["brain"].values,
            "muscle": muscle * muscle_shape(freqs),
            "floor": np.full(len(freqs), floor),
        }
        axis.semilogy(freqs, data, color=DATA, linewidth=0.7, label="data")
        axis.plot(freqs, fitted, color=FIT, linewidth=1.8, label="fit", zorder=3)
        axis.plot(freqs, sum(parts.values()), "--", color=FIT, linewidth=1, label="before filters")
        for (name, part), colour in zip(parts.items(), ["C0", "C2", MUTED]):
            axis.plot(freqs, part, color=colour, linewidth=1, label=name)
        axis.set_ylim(data.min() / 5, data.max() * 3)
        flag = ", flagged" if row_fit["reason"].item() else ""
        axis.set_title(f"{title}: R² = {row_fit['r2']:.2f}{flag}")
    return finish(figure, axes, FREQUENCY, power_label(unit))


def _draw_strips(axis: Axes, values: pd.Series, classes: pd.Series, task: str) -> None:
    """A column of dots for each class, with a bar at its median. The class "" is left out."""
    by_class = {str(name): members for name, members in values.groupby(classes) if name != ""}
    for x, members in enumerate(by_class.values()):
        jitter = np.random.default_rng(x).uniform(-0.2, 0.2, len(members))
        opacity = min(0.7, 0.05 + 30 / len(members))
        axis.scatter(x + jitter, members, s=9, alpha=opacity, linewidths=0)
        axis.hlines(members.median(), x - 0.32, x + 0.32, color=DATA)
    names = [short(class_title(task, name), 22) for name in by_class]
    is_crowded = len(names) > 2 or len("".join(names)) > _LETTERS_UNDER_A_PANEL
    slant = {"rotation": 30, "ha": "right", "fontsize": 8} if is_crowded else {}
    axis.set_xticks(range(len(names)), names, **slant)


def _default_task(study: Study) -> str | None:
    """The first task with classes; failing that the first task; None if there is none."""
    with_classes = [name for name, task in study.tasks.items() if task.classes]
    return next(iter(with_classes or study.tasks), None)


def values_by_label(
    study: Study, values: Mapping[str, np.ndarray], task: str | None, fig: Canvas = None
) -> Figure:
    """Any values of the epochs against a label. A dot is a recording's median.

    Parameters
    ----------
    study : Study
    values : {title: ndarray (epoch,)}
    task : str or None
        None is the first task that has classes.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    labels = study.labels
    recordings = portions(labels)
    medians = pd.DataFrame(values).groupby(recordings).median()
    task = task or _default_task(study) or ""
    if task:
        require_choice("task", task, study.tasks)
        recording_labels = labels.groupby(recordings)[task].first()
    else:
        recording_labels = pd.Series("all", medians.index)

    is_numeric = task and not study.tasks[task].classes
    columns = 3 if len(values) in (5, 6) else 4
    height = 2.2 if len(values) > columns else 2.6
    figure, axes = panels(len(values), columns, height, fig)
    for axis, title in zip(axes, values):
        if is_numeric:
            axis.scatter(recording_labels, medians[title], s=9, alpha=0.7, linewidths=0)
        else:
            _draw_strips(axis, medians[title], recording_labels, task)
        axis.set_title(title)
    x_label = short(task, 40) if is_numeric else f"{short(task, 40)} (a bar is a median)"
    return finish(figure, axes, x_label.strip(), "Median of each recording")


def parameters_by_label(
    study: Study, fit: xr.Dataset, model: BrainModel | None, task: str | None, fig: Canvas = None
) -> Figure:
    """Each parameter against a label. A dot is a recording's median.

    Parameters
    ----------
    study : Study
    fit : xarray.Dataset
        The latents of a channel-averaged method.
    model : BrainModel or None
        For the names and units; None for the Hopf model.
    task : str or None
        None is the first task that has classes.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    titles = _parameter_titles(fit["feature"].values.tolist(), model)
    return values_by_label(study, dict(zip(titles, fit["z"].values[0].T)), task, fig)


def scalp_maps(
    fit: xr.Dataset, model: BrainModel | None, only: str = "", fig: Canvas = None
) -> Figure:
    """The median over epochs of each parameter, and of R², at each electrode.

    Parameters
    ----------
    fit : xarray.Dataset
        The latents of a per-channel method.
    model : BrainModel or None
        For the names and units; None for the Hopf model.
    only : str
        Show the parameters whose names start with this.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    channels = fit["channel"].values
    # Features are named "channel:parameter", and run through the parameters of one channel first.
    by_parameter = np.median(fit["z"].values[0], axis=0).reshape(len(channels), -1).T
    first_channel_features = fit["feature"].values[: len(by_parameter)]
    names = [feature.rpartition(":")[2] for feature in first_channel_features]
    maps = {
        title: medians
        for name, title, medians in zip(names, _parameter_titles(names, model), by_parameter)
        if name.startswith(only)
    }
    maps["quality of the fit\n(R²)"] = np.median(fit["r2"].values, axis=0)
    return topomaps(maps, channels, fig)


def scatter_pairs(
    pairs: Mapping[str, tuple], x_label: str, y_label: str, fig: Canvas = None
) -> Figure:
    """Two estimates against each other, with the line on which they would be equal.

    Parameters
    ----------
    pairs : {title: (x, y)}
        Each is (n,), and both are in the same unit.
    x_label, y_label : str
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    height = 2.0 if len(pairs) > 1 else 3
    columns = 3 if len(pairs) == 5 else 4  # so that no panel is alone in its row
    figure, axes = panels(len(pairs), columns, height, fig)
    for axis, (title, (x, y)) in zip(axes, pairs.items()):
        size, opacity = (5, 0.35) if len(x) > _FEW_POINTS else (10, 0.7)
        axis.scatter(thin_points(x), thin_points(y), s=size, alpha=opacity, linewidths=0)
        axis.axline((np.median(x), np.median(x)), slope=1, color=MUTED, linewidth=0.8)
        low, high = np.percentile(np.r_[x, y], [3, 97])  # a few wild fits would hide the rest
        margin = 0.1 * (high - low)
        limits = low - margin - 1e-9, high + margin + 1e-9  # apart even if all values are equal
        axis.set(title=title, xlim=limits, ylim=limits)
        axis.locator_params(nbins=3, steps=[1, 2, 4, 5, 10])
    return finish(figure, axes, x_label, y_label)


def training_curves(
    runs: Mapping[str, xr.Dataset], loss: str = "Mean squared error", fig: Canvas = None
) -> Figure:
    """Training and validation loss, with a line for each fold.

    Parameters
    ----------
    runs : {title: xarray.Dataset}
        With `training_loss` and perhaps `validation_loss`, each ([fold,] training_pass).
    loss : str
        The label of the y axis.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, axes = panels(len(runs), 3, 2.3, fig)
    for axis, (name, run) in zip(axes, runs.items()):
        marker = "o" if run.sizes["training_pass"] == 1 else ""  # one pass draws no line
        for kind, colour in (("training", "C0"), ("validation", "C1")):
            if f"{kind}_loss" in run:
                losses = run[f"{kind}_loss"].T
                lines = axis.plot(run["training_pass"], losses, colour, linewidth=1, marker=marker)
                lines[0].set_label(kind)
        axis.set_title(name)
        axis.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return finish(figure, axes, "Pass", loss)
