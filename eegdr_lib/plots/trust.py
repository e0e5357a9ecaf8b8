"""Figures of how far a result can be believed: identifiability and confounds.

A direction in parameter space is stiff if the loss rises steeply along it, so that a spectrum
determines it. A nuisance is a property of a recording, such as mains noise, that should not predict
its label. The residual is what the measured fit leaves over of a spectrum.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from eegdr_lib.data.tasks import Task, portions
from eegdr_lib.evaluation.effects import LEVEL
from eegdr_lib.plots import basic
from eegdr_lib.plots.benchmark import dots
from eegdr_lib.plots.names import class_title, contrast_title, nuisance_title
from eegdr_lib.plots.style import (
    DATA,
    FAMILY_COLOURS,
    FIT,
    FREQUENCY,
    MUTED,
    Canvas,
    finish,
    panels,
    short,
)
from eegdr_lib.results.leaderboard import metric_title
from eegdr_lib.study.folder import ABSOLUTE_POWER

_CURVATURE_FLOOR = 1e-12  # so that an exactly flat direction shows on a log axis
_MAX_TASKS = 6
_MAX_CONTRASTS = 8
# The title and the colour of each part of sources.csv, from the top of a panel.
_PARTS = {
    "brain": ("brain", FIT),
    "measurement": ("measurement", DATA),
    "residual": ("residual", DATA),
    "brain+measurement": ("brain + measurement", FAMILY_COLOURS["hybrid"]),
    "brain+residual": ("brain + residual", FAMILY_COLOURS["hybrid"]),
    "brain+measurement+residual": ("all three", FAMILY_COLOURS["hybrid"]),
    "pca": ("PCA", FAMILY_COLOURS["data-driven"]),
}


def stiff_directions(found: dict[str, tuple], fig: Canvas = None) -> Figure:
    """The curvature in each direction, and which parameters make up each.

    Parameters
    ----------
    found : {title: (parameter names, values, vectors)}
        The last two from `evaluation.stiffness`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    n_models = len(found)
    figure, axes = panels(2 * n_models, n_models, 2.5, fig)
    for top, bottom, title in zip(axes[:n_models], axes[n_models:], found):
        names, curvatures, vectors = found[title]
        directions = np.arange(1, len(names) + 1)
        relative = np.maximum(curvatures / curvatures[:, :1], _CURVATURE_FLOOR)
        low, middle, high = np.percentile(relative, [10, 50, 90], axis=0)
        top.errorbar(directions, middle, [middle - low, high - middle], fmt="o", color=DATA, ms=4)
        top.set(yscale="log", title=title, xticks=directions, ylim=(3e-13, 3))

        shares = np.mean(vectors**2, axis=0).T
        extent = 0.5, len(names) + 0.5, len(names) - 0.5, -0.5  # columns count from 1, as above
        image = bottom.imshow(shares, cmap="Blues", vmin=0, vmax=1, extent=extent, aspect="auto")
        bottom.set(yticks=range(len(names)), yticklabels=names, xticks=directions)
    axes[0].set_ylabel("Curvature / largest")
    figure.colorbar(image, ax=axes[-1], label="Share of the direction")
    return finish(figure, axes, "Direction, stiffest first")


def nuisance_scores(table: pd.DataFrame, fig: Canvas = None) -> Figure:
    """Each nuisance's score beside chance and the best method. Flagged ones are coloured.

    Parameters
    ----------
    table : DataFrame
        From `results.screen_confounds`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    groups = table.groupby("task", sort=False)
    figure, axes = panels(len(groups), 3, 2.7, fig, sharey=True)
    for axis, (task, rows) in zip(axes, groups):
        chance = rows["chance"].iloc[0]
        names = rows["nuisance"].map(nuisance_title)
        colours = np.where(rows["flagged"], FIT, MUTED)
        axis.barh(names, rows["value"] - chance, left=chance, color=colours)
        axis.axvline(chance, color=DATA, linestyle=":", label="chance")
        axis.axvline(rows["best_method"].iloc[0], color="C0", label="best method")
        axis.set(title=short(task), xlabel="Balanced accuracy" if chance else "R²")
        axis.use_sticky_edges = False
    axes[0].invert_yaxis()
    return finish(figure, axes)


def class_spectra(
    spectra: pd.DataFrame,
    labels: pd.DataFrame,
    tasks: Iterable[Task],
    fig: Canvas = None,
    unit: str = ABSOLUTE_POWER,
) -> Figure:
    """The median spectrum of each class, with the middle half of its recordings shaded.

    Parameters
    ----------
    spectra : DataFrame (recording, freq)
        In V²/Hz, from `results.recording_spectra`.
    labels, tasks
        `study.labels` and `study.tasks.values()`. The first six tasks with classes are shown.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.
    unit : str
        As `study.power_unit`.

    Returns
    -------
    Figure
    """
    by_recording = labels.groupby(portions(labels).to_numpy()).first()
    tasks_with_classes = [task for task in tasks if task.classes]
    groups = {}
    for task in tasks_with_classes[:_MAX_TASKS]:
        groups[task.name] = {
            f"{short(class_title(task.name, name))} ({len(members)})": members
            for name, members in spectra.groupby(by_recording[task.name])
            if name != ""
        }
    freqs = spectra.columns.to_numpy(float)
    return basic.spectra(groups or {"": {"all": spectra}}, fig, freqs, unit)


def nuisance_removal(scores: pd.DataFrame, fig: Canvas = None) -> Figure | None:
    """Each method's score before and after a nuisance is regressed out. No rows give no figure.

    Parameters
    ----------
    scores : DataFrame
        With `task`, `nuisance`, `chance`, `method`, and the scores `before` and `after`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    if scores.empty:
        return None
    titles = [
        f"{short(row.task, 20)}\n{'balanced accuracy' if row.chance else 'R²'}\n"
        f"({nuisance_title(row.nuisance)})"
        for row in scores.itertuples()
    ]
    versions = {"before": "as it is", "after": "with the nuisance in brackets regressed out"}
    table = scores.assign(title=titles).rename(columns=versions)
    table = table.melt(["title", "method", "chance"], list(versions.values()), "version")
    return dots(table, list(scores["method"].unique()), "title", "version", columns=3, fig=fig)


def source_scores(sources: pd.DataFrame, fig: Canvas = None) -> Figure | None:
    """For each task, the AUC or R² of each part of the spectrum, with its 95% interval.

    Parameters
    ----------
    sources : DataFrame
        The rows of sources.csv. Without any there is no figure.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    shown = sources[sources["metric"].isin(["roc_auc", "r2"])].dropna(subset="value")
    if shown.empty:
        return None
    groups = shown.groupby("task", sort=False)
    titles, colours = zip(*_PARTS.values())
    places = np.arange(len(_PARTS))
    figure, axes = panels(len(groups), 3, 2.4, fig, sharey=True)
    for axis, (task, rows) in zip(axes, groups):
        metric = rows["metric"].iloc[0]
        by_part = rows.set_index("part").reindex(list(_PARTS))
        axis.axvline(0.5 if metric == "roc_auc" else 0, color=DATA, linestyle=":", linewidth=1)
        axis.axvline(by_part.at["brain", "value"], color=FIT, alpha=0.3, linewidth=1)
        axis.hlines(places, by_part["ci_low"], by_part["ci_high"], colors=colours, linewidth=1.2)
        axis.scatter(by_part["value"], places, s=24, color=colours, zorder=3)
        axis.set_yticks(places, titles)
        axis.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
        axis.set(title=short(task), xlabel=metric_title(metric), ylim=(len(places) - 0.4, -0.6))
    return finish(figure, axes)


def residual_differences(effects: pd.DataFrame, fig: Canvas = None) -> Figure | None:
    """How the residual differs over frequency in each contrast. Dots mark corrected p < 0.05.

    Parameters
    ----------
    effects : DataFrame
        The rows of residuals.csv. Without any there is no figure; of more than eight contrasts,
        those with the lowest p-values are shown.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    if effects.empty:
        return None
    groups = effects.groupby(["task", "contrast"], sort=False)
    clearest = groups["p_corrected"].min().nsmallest(_MAX_CONTRASTS).index
    shown = [(names, rows) for names, rows in groups if names in clearest]
    figure, axes = panels(len(shown), 2, 2.0 if len(shown) > 2 else 2.5, fig)
    for axis, ((task, contrast), rows) in zip(axes, shown):
        differing = rows[rows["p_corrected"] < LEVEL]
        axis.axhline(0, color=MUTED, linewidth=0.8)
        axis.plot(rows["freq"], rows["effect"], color=DATA, linewidth=1, label="difference")
        label = f"corrected p < {LEVEL}"
        axis.plot(differing["freq"], differing["effect"], "o", color=FIT, ms=3.5, label=label)
        axis.set_title(short(contrast_title(task, contrast), 44))
    return finish(figure, axes, FREQUENCY, "Residual difference (dB)")
