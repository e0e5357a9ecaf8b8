"""Figures of how groups differ in a brain model's parameters, and of one recording over time.

An effect is the difference in one quantity for one contrast, such as "patient - control". The loop
gains X, Y and Z sum up the corticothalamic model's feedback: within the cortex, between cortex and
thalamus, and within the thalamus.
"""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegdr_lib.evaluation.effects import LEVEL
from eegdr_lib.models.catalogue import MODELS, get_model
from eegdr_lib.plots.basic import Arrays, draw_topomap
from eegdr_lib.plots.names import contrast_title, quantity_title, quantity_titles, with_code_name
from eegdr_lib.plots.style import (
    DATA,
    FIT,
    MUTED,
    Canvas,
    finish,
    legend_label,
    panels,
    short,
)
from eegdr_lib.results.spectral_meaning import LOOP_GAINS, with_loop_gains

_TITLE_LETTERS = 22  # in a line above one of three panels
_LONE_TITLE_LETTERS = 36  # in a line above a single panel
_STABILITY_GRID = 120  # points along each side of a panel
_GAP_STEPS = 1.5  # a jump in time longer than this many usual steps is a gap
_LONGEST_IN_SECONDS = 600  # a longer recording has its time axis in minutes


def _draw_contrast(axis: Axes, rows: pd.DataFrame) -> None:
    """One contrast's effects from the top down: the brain's, a dotted line, the measurement's."""
    is_measurement = (rows["kind"] == "measurement").to_numpy()
    heights = -np.arange(len(rows)) - is_measurement  # one lower, to leave room for the line
    for y, row in zip(heights, rows.itertuples()):
        if row.interpret == "no":
            colour = MUTED
        elif row.kind == "brain":
            colour = FIT
        else:
            colour = "C0"
        face = colour if row.p_corrected < LEVEL else "white"
        # From the quantity's unit to standard deviations.
        scale = row.standardised / row.effect if row.effect else 0
        axis.hlines(y, scale * row.ci_low, scale * row.ci_high, color=colour)
        axis.plot(row.standardised, y, "o", color=colour, markerfacecolor=face, markersize=5)
        axis.plot(scale * row.effect_adjusted, y, "|", color=DATA, markersize=7)
    axis.axvline(0, color=DATA, linewidth=0.8)
    axis.axhline(-np.sum(rows["kind"] == "brain"), color=MUTED, linewidth=0.6, linestyle=":")
    quantities = list(rows["quantity"])
    names = list(map(with_code_name, quantity_titles(quantities), quantities))
    axis.set(yticks=heights, yticklabels=names)


def effects(table: pd.DataFrame, fig: Canvas = None) -> Figure:
    """One task's standardised effects with their 95% intervals, a panel for each contrast.

    Parameters
    ----------
    table : DataFrame
        That task's rows of groups.csv.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    task = table["task"].iloc[0] if "task" in table else ""
    contrasts = table.groupby("contrast", sort=False)
    figure, axes = panels(len(contrasts), 3, 4.1, fig, sharey=True, sharex=True)
    for axis, (contrast, rows) in zip(axes, contrasts):
        _draw_contrast(axis, rows)
        title = contrast_title(task, contrast)
        if contrast == f"per unit of {task}":  # a standardised slope is not per unit
            title = f"per standard deviation of {task}"
        letters = _TITLE_LETTERS if len(contrasts) > 1 else _LONE_TITLE_LETTERS
        axis.set_title(textwrap.fill(short(title, 3 * _TITLE_LETTERS), letters))
        axis.locator_params(axis="x", nbins=5)
    marks = {
        "survives correction": {"marker": "o", "color": FIT},
        "does not": {"marker": "o", "color": FIT, "markerfacecolor": "white"},
        "measurement adjusted for": {"marker": "|", "color": DATA},
        "not to be interpreted": {"marker": "o", "color": MUTED},
    }
    handles = [plt.Line2D([], [], linestyle="", **style) for style in marks.values()]
    figure.legend(handles, marks, loc="outside upper center", ncols=2, handletextpad=0.2)
    return finish(figure, axes, "Effect, in standard deviations between people")


def effect_maps(
    maps: Arrays, marked: Arrays, channels: Sequence[str], fig: Canvas = None
) -> Figure:
    """Effects over the scalp, red above zero and blue below, with a white dot on some channels.

    Parameters
    ----------
    maps, marked : {title: ndarray (channel,)}
    channels : list of str
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, axes = panels(len(maps), 3, 1.8, fig)
    for axis, (title, values) in zip(axes, maps.items()):
        largest = np.abs(values).max()
        options = {"cmap": "RdBu_r", "vlim": (-largest, largest), "mask": marked[title]}
        draw_topomap(axis, title, values, channels, options)
    return figure


def _shade_unstable(axis: Axes, everyone: pd.DataFrame, x_gain: str, y_gain: str) -> None:
    """Fill the panel with grey where these two gains would make the median person unstable."""
    left, right = axis.get_xlim()
    bottom, top = axis.get_ylim()
    x, y = np.meshgrid(
        np.linspace(left, right, _STABILITY_GRID), np.linspace(bottom, top, _STABILITY_GRID)
    )
    median_gains = everyone[LOOP_GAINS].median().to_dict()
    gains = pd.DataFrame(median_gains | {x_gain: x.ravel(), y_gain: y.ravel()})
    model = get_model("ctm")
    typical = everyone[model.parameter_names].median().to_numpy()
    unstable = ~model.surely_stable(with_loop_gains(typical, gains)).reshape(x.shape)
    axis.contourf(x, y, unstable.astype(float), levels=[0.5, 1.5], colors=["#e4e4e4"], zorder=0)
    axis.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def stability_space(groups: Mapping[str, pd.DataFrame], fig: Canvas = None) -> Figure:
    """People in the space of the loop gains, seen along each axis, with each group's mean.

    Grey is where the median person's model would be unstable, with those two gains changed.

    Parameters
    ----------
    groups : {label: DataFrame}
        A row for each person, with the corticothalamic parameters and X, Y and Z.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    everyone = pd.concat(groups.values())
    figure, axes = panels(3, 3, 2.8, fig)
    for axis, (x_gain, y_gain) in zip(axes, combinations(LOOP_GAINS, 2)):
        for name, people in groups.items():
            x, y = people[x_gain], people[y_gain]
            dots = axis.scatter(x, y, s=10, alpha=0.55, linewidths=0, label=legend_label(name, 24))
            opaque_colour = dots.get_facecolor()[0, :3]
            axis.plot(x.mean(), y.mean(), "D", color=opaque_colour, markeredgecolor=DATA)
        axis.margins(0.25)
        _shade_unstable(axis, everyone, x_gain, y_gain)
        axis.set_xlabel(with_code_name(quantity_title(x_gain), x_gain))
        axis.set_ylabel(with_code_name(quantity_title(y_gain), y_gain))
    return finish(figure, axes)


def _course_table(fit: xr.Dataset, suffix: str) -> pd.DataFrame:
    """Parameters and combinations by time, with a row of NaN in each gap to break the line."""
    times = fit["time"].values
    step = np.median(np.diff(times)) if len(times) > 1 else 10.0
    gap_starts = times[:-1][np.diff(times) > _GAP_STEPS * step] + step
    table = fit[f"theta{suffix}"].to_pandas().join(fit[f"combination{suffix}"].to_pandas())
    return table.reindex(np.union1d(times, gap_starts))


def time_course(fit: xr.Dataset, names: Sequence[str] = (), fig: Canvas = None) -> Figure:
    """Parameters through time, with their 90% intervals. Gaps stay gaps.

    Parameters
    ----------
    fit : xarray.Dataset
        From `track`.
    names : list of str
        Parameters or combinations; by default all.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    estimate = _course_table(fit, "")
    low = _course_table(fit, "_low")
    high = _course_table(fit, "_high")
    if fit["time"].values[-1] > _LONGEST_IN_SECONDS:
        times, time_unit = estimate.index / 60, "min"
    else:
        times, time_unit = estimate.index, "s"
    units = {
        parameter.name: parameter.unit
        for model in MODELS.values()
        for parameter in model.parameters
        if parameter.unit
    }
    names = names or list(estimate.columns)
    titles = dict(zip(estimate.columns, quantity_titles(list(estimate.columns))))
    figure, axes = panels(len(names), 1, 1.1, fig, sharex=True)
    for axis, name in zip(axes, names):
        axis.fill_between(times, low[name], high[name], color=FIT, alpha=0.15, linewidth=0)
        axis.plot(times, estimate[name], ".-", color=FIT, markersize=3, linewidth=0.8)
        axis.set_title(with_code_name(titles[name], name), loc="left", fontsize=9, pad=2)
        axis.set_ylabel(units.get(name, ""))
    return finish(figure, axes, f"Time ({time_unit})")
