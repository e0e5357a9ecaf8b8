"""Figures that the brain models' chapters share."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib.errors import require_choice
from eegdr_lib.models import hopf
from eegdr_lib.models.base import BrainModel
from eegdr_lib.plots.style import (
    CLASS_COLOURS,
    DATA,
    FIT,
    FREQUENCY,
    LOG_Z,
    MUTED,
    WIDTH,
    panels,
    scalp_map,
    short,
)
from eegdr_lib.spectra import FREQS, log_z
from eegdr_lib.study import Study

_UNITS = {"f0": "Hz", "gamma": "Hz", "A": "z Hz²", "baseline": "z"}


def parameter_table(model: BrainModel) -> pd.DataFrame:
    return pd.DataFrame(model.parameters).rename(columns={"name": "parameter"})


def _titles(names: Sequence[str], model: BrainModel | None) -> list[str]:
    units = {p.name: p.unit for p in model.parameters} if model else {}
    found = [units.get(n, "") if model else _UNITS.get(n.split("_")[-1], "") for n in names]
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, found)]


def _sweep_panel(axis: Any, freqs: np.ndarray, curves: Any, values: np.ndarray, title: str) -> None:
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(values)))
    for curve, colour in zip(curves, colours):
        axis.plot(freqs, curve, color=colour, linewidth=1)
    ends = [axis.lines[0], axis.lines[-1]]
    axis.legend(ends, [f"{values[0]:.3g}", f"{values[-1]:.3g}"], handlelength=1, fontsize=8)
    axis.set_title(title)


def parameter_sweeps(model: BrainModel, centre: np.ndarray) -> None:
    """Each parameter across the stable part of its range, with the others at `centre`."""
    figure, axes = panels(len(centre), 4 if len(centre) > 6 else 3, 1.9, sharex=True, sharey=True)
    for index, (axis, title) in enumerate(zip(axes, _titles(model.parameter_names, model))):
        theta = np.tile(centre, (41, 1))
        theta[:-1, index] = np.linspace(
            model.parameters[index].low, model.parameters[index].high, 40
        )
        stable = theta[model.is_stable(theta)]
        stable = stable[np.argsort(stable[:, index])]
        shown = stable[np.linspace(0, len(stable) - 1, 5).astype(int)]
        _sweep_panel(axis, FREQS, log_z(model.spectrum(shown, FREQS)), shown[:, index], title)
    figure.supxlabel(FREQUENCY)
    figure.supylabel(LOG_Z)


def hopf_sweeps() -> None:
    freqs, centre = np.linspace(8, 13, 200), np.array([1.5, 10.5, 1.0, 0.5])
    ranges = (0.3, 3), (9, 12), (0.6, 3), (-0.5, 1.5)
    figure, axes = panels(4, 4, 2.1, sharex=True, sharey=True)
    for index, (axis, title) in enumerate(zip(axes, _titles(hopf.PARAMETERS, None))):
        theta = np.tile(centre, (5, 1))
        theta[:, index] = np.linspace(ranges[index][0], ranges[index][1], 5)
        _sweep_panel(
            axis, freqs, hopf.curve(theta, freqs, {"alpha": (8, 13)}), theta[:, index], title
        )
    figure.supxlabel(FREQUENCY)
    figure.supylabel(LOG_Z)


def typical_fit(fit: xr.Dataset) -> np.ndarray:
    """The fitted parameter set nearest to the median of all. Unlike that median, it is stable."""
    theta = fit["z"].values[0]
    distance = np.abs(theta - np.median(theta, axis=0)) / (theta.std(axis=0) + 1e-12)
    return theta[distance.sum(axis=1).argmin()]


def example_fits(
    study: Study, fit: xr.Dataset, bins: np.ndarray, curve: Callable[[np.ndarray], np.ndarray]
) -> None:
    """The best, median and worst fit; `curve` gives the log-z spectrum on FREQS[bins]."""
    r2, freqs = fit["r2"].values, FREQS[bins]
    chosen = np.argsort(r2)[[-1, len(r2) // 2, 0]]
    figure, axes = plt.subplots(
        2, 3, figsize=(WIDTH, 3.7), sharex=True, sharey="row", height_ratios=[5, 2]
    )
    for (top, bottom), name, epoch in zip(axes.T, ("Best", "Median", "Worst"), chosen):
        data = log_z(study.epochs["psd"][epoch].values.astype(float).mean(axis=0)[bins])
        fitted = curve(fit["z"][0, epoch].values)
        top.plot(freqs, data, color=DATA, linewidth=0.8, label="data")
        top.plot(freqs, fitted, color=FIT, linewidth=1.8, label="model")
        top.set_title(f"{name}: R² = {r2[epoch]:.3f}")
        bottom.axhline(0, color=MUTED, linewidth=0.8)
        bottom.plot(freqs, data - fitted, color=DATA, linewidth=0.8)
        bottom.set_xlabel(FREQUENCY)
    axes[0, 0].set_ylabel(LOG_Z)
    axes[1, 0].set_ylabel("Residual (z)")
    axes[0, 0].legend()


def _strips(axis: Any, groups: dict[str, pd.Series]) -> None:
    for place, values in enumerate(groups.values()):
        jitter = np.random.default_rng(place).uniform(-0.2, 0.2, len(values))
        colour, opacity = (
            CLASS_COLOURS[place % len(CLASS_COLOURS)],
            min(0.7, 0.05 + 30 / len(values)),
        )
        axis.scatter(place + jitter, values, s=9, color=colour, alpha=opacity, linewidths=0)
        axis.hlines(values.median(), place - 0.32, place + 0.32, color=DATA)
    names = [short(name, 12) for name in groups]
    axis.set_xticks(range(len(names)), names, rotation=45 if len(names) > 2 else 0)


def parameters_by_label(study: Study, fit: xr.Dataset, model: BrainModel | None, task: Any) -> None:
    """A dot is a recording's median. `task` is a name, or None for the first that has classes."""
    labels, tasks = study.labels, study.tasks
    task = task or next(iter(sorted(tasks, key=lambda name: not tasks[name].classes)), None)
    if task:
        require_choice("task", task, tasks)
    table = pd.DataFrame(fit["z"].values[0], columns=fit["feature"].values)
    medians = table.groupby(labels["recording"]).median()
    label = labels.groupby("recording")[task].first() if task else pd.Series("all", medians.index)
    figure, axes = panels(table.shape[1], 4 if table.shape[1] > 6 else 3, 1.7)
    for axis, name, title in zip(axes, table, _titles(list(table), model)):
        if task and not tasks[task].classes:
            axis.scatter(label, medians[name], s=9, alpha=0.7, linewidths=0)
        else:
            _strips(axis, {str(k): v for k, v in medians[name].groupby(label) if k != ""})
        axis.set_title(title)
    figure.supxlabel(short(task or "", 60))


def scalp_maps(fit: xr.Dataset, model: BrainModel | None, only: str = "") -> None:
    """The median over epochs of each parameter whose name starts with `only`, and of R²."""
    channels = fit["channel"].values
    medians = np.median(fit["z"].values[0], axis=0).reshape(len(channels), -1).T
    names = [feature.split(":")[1] for feature in fit["feature"].values[: len(medians)]]
    maps = {t: m for n, t, m in zip(names, _titles(names, model), medians) if n.startswith(only)}
    maps["R²"] = np.median(fit["r2"].values, axis=0)
    figure, axes = panels(len(maps), 3, 1.9)
    for axis, (title, values) in zip(axes, maps.items()):
        scalp_map(axis, values, channels, title)


def scatter_pairs(pairs: dict[str, tuple[Any, Any]], x_label: str, y_label: str) -> None:
    """A panel for each (x, y), with the line on which they would be equal."""
    figure, axes = panels(len(pairs), 4 if len(pairs) != 5 else 3, 1.9 if len(pairs) > 1 else 3)
    for axis, (title, (x, y)) in zip(axes, pairs.items()):
        every = max(1, len(x) // 1500)
        axis.scatter(x[::every], y[::every], s=5, alpha=0.35, linewidths=0)
        axis.axline((np.median(x), np.median(x)), slope=1, color=MUTED, linewidth=0.8)
        low, high = np.percentile(np.r_[x, y], [3, 97])  # a few wild fits would hide the rest
        limits = low - 0.1 * (high - low) - 1e-9, high + 0.1 * (high - low) + 1e-9
        axis.set(title=title, xlim=limits, ylim=limits)
        axis.locator_params(nbins=3)
    figure.supxlabel(x_label)
    figure.supylabel(y_label)
