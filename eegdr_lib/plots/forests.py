"""Figures of a comparison of studies: effects, scores and differences, each with its interval.

In a forest plot each estimate is a dot on a line of its own, and the pooled one is a diamond.
The figures have one column or two, so that they can be read on a narrow screen.
"""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegdr_lib.evaluation.plain_features import PLAIN_FEATURES
from eegdr_lib.evaluation.replicating import CONFLICTS, MAY_BE_RECORDER, POOLED, REPLICATES
from eegdr_lib.methods.registry import CONSTANT
from eegdr_lib.plots.names import contrast_title, method_title, quantity_title
from eegdr_lib.plots.style import DATA, FIT, MUTED, WIDTH, Canvas, legend_label, short
from eegdr_lib.results.interpretation import IDENTIFIED
from eegdr_lib.results.leaderboard import MARGIN, metric_title
from eegdr_lib.results.pooled import ALL_TASKS
from eegdr_lib.results.shared_tasks import OTHERS
from eegdr_lib.results.transfer import main_routes

_WIDTH = 0.7 * WIDTH  # as a single panel, which just fits a phone
_MAX_CONTRASTS = 2
_MAX_TARGETS = 4
_STUDY_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#8c8c8c")
_STUDY_MARKERS = "os^v"
_SETTINGS = {"within": "Within each study", "across": "Trained on the other studies"}
_LOWEST_R2 = -1.0  # at another site it has no lower limit


def _stacked(heights: Sequence[float], columns: int, fig: Canvas) -> tuple[Figure, np.ndarray]:
    """Axes (row, column), with each row's height in inches."""
    size = _WIDTH, sum(heights) + 0.7 * len(heights) + 0.5
    figure = fig or plt.figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(heights), columns, squeeze=False, height_ratios=heights)
    return figure, axes


def _say_nothing_to_draw(text: str, fig: Canvas) -> Figure:
    figure = fig or plt.figure(figsize=(_WIDTH, 0.4))
    figure.text(0.5, 0.5, text, ha="center", va="center")
    return figure


def _name_rows(axis: Axes, names: Sequence[str]) -> None:
    """Row n is at the height n, from the top down."""
    axis.set_yticks(range(len(names)), names)
    axis.set_ylim(len(names) - 0.5, -0.5)
    axis.tick_params(axis="y", length=0)


def _note_rows(axis: Axes, notes: Sequence[str], is_bold: Sequence[bool]) -> None:
    """Text to the right of each row."""
    right = axis.secondary_yaxis("right")
    right.set_yticks(range(len(notes)), notes)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    for label, bold in zip(right.get_yticklabels(), is_bold):
        label.set(fontweight="bold" if bold else "normal", color=DATA if bold else "#666666")


def _legend(figure: Figure, marks: dict[str, dict]) -> None:
    handles = [plt.Line2D([], [], linestyle="", **style) for style in marks.values()]
    columns = 3 if max(map(len, marks)) < 22 else 2
    figure.legend(handles, marks, loc="outside upper center", ncols=columns, handletextpad=0.1)


def _draw_effects(axis: Axes, rows: pd.DataFrame, marks: dict[str, dict]) -> None:
    offsets = dict(zip(marks, np.linspace(-0.28, 0.28, len(marks))))
    pooled = rows[rows["study"] == POOLED]
    place = {quantity: number for number, quantity in enumerate(pooled["quantity"])}
    for row in rows.itertuples():
        mark, y = marks[row.study], place[row.quantity] + offsets[row.study]
        axis.hlines(y, row.ci_low / row.spread, row.ci_high / row.spread, color=mark["color"])
        axis.plot(row.standardised, y, **mark)
    for number in range(0, len(pooled), 2):
        axis.axhspan(number - 0.5, number + 0.5, color="#f2f2f2", zorder=0)
    for last_of_kind in np.flatnonzero(
        pooled["kind"].to_numpy()[1:] != pooled["kind"].to_numpy()[:-1]
    ):
        axis.axhline(last_of_kind + 0.5, color=DATA, linewidth=0.8, linestyle=":")
    axis.axvline(0, color=DATA, linewidth=0.8)

    names = []
    is_bracketed = (pooled["kind"] == "brain") & (pooled["interpret"] == "no")
    for row, bracketed in zip(pooled.itertuples(), is_bracketed):
        name = quantity_title(row.quantity)
        name += f" ({row.quantity})" if row.kind == "brain" else ""
        names.append(f"[{name}]" if bracketed else name)
    _name_rows(axis, names)
    has_caution = (pooled["caution"] == MAY_BE_RECORDER) & (pooled["verdict"] != CONFLICTS)
    notes = pooled["verdict"].mask(has_caution, MAY_BE_RECORDER)
    is_finding = pooled["verdict"].isin([REPLICATES, CONFLICTS]) & ~is_bracketed
    _note_rows(axis, list(notes), list(is_finding))


def replication_forest(
    replication: pd.DataFrame, quantities: Sequence[str] | None = None, fig: Canvas = None
) -> Figure:
    """Each study's standardised effects and the pooled ones, for the first two contrasts.

    Parameters
    ----------
    replication : DataFrame
        Rows of replication.csv.
    quantities : list of str or None
        By default the five that a spectrum determines best, and the three plain features.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    wanted = [*IDENTIFIED, *PLAIN_FEATURES] if quantities is None else quantities
    shown = replication[replication["quantity"].isin(wanted)]
    contrasts = list(shown.groupby(["task", "contrast"], sort=False))[:_MAX_CONTRASTS]
    if not contrasts:
        return _say_nothing_to_draw("No effect can be estimated in two studies.", fig)
    studies = pd.concat([rows["study"] for _, rows in contrasts]).unique()
    marks: dict[str, dict] = {
        study: {
            "color": _STUDY_COLOURS[number % len(_STUDY_COLOURS)],
            "marker": _STUDY_MARKERS[number % len(_STUDY_MARKERS)],
            "markersize": 4,
        }
        for number, study in enumerate(studies[studies != POOLED])
    }
    marks[POOLED] = {"color": DATA, "marker": "D", "markersize": 5}
    row_height = 0.08 + 0.09 * len(marks)
    heights = [row_height * rows["quantity"].nunique() for _, rows in contrasts]
    figure, axes = _stacked(heights, 1, fig)
    for (axis,), ((task, contrast), rows) in zip(axes, contrasts):
        _draw_effects(axis, rows, marks)
        axis.set_title(short(contrast_title(task, contrast), 52))
    axes[-1, 0].set_xlabel("Effect, in standard deviations between people")
    _legend(figure, {legend_label(study, 28): mark for study, mark in marks.items()})
    return figure


_WITHIN = {"color": MUTED, "marker": "o", "markerfacecolor": "white", "markersize": 5}
_ACROSS = {"color": FIT, "marker": "o", "markersize": 5}
_ONE_SOURCE = {"color": DATA, "marker": "|", "markersize": 7}


def _draw_scores(axis: Axes, rows: pd.DataFrame, main: pd.DataFrame, methods: list[str]) -> bool:
    """One metric at one target. Returns whether single sources are marked besides."""
    is_within = rows["source"] == rows["target"]
    sources = rows[~is_within & (rows["source"] != OTHERS)]
    has_several = sources["source"].nunique() > 1
    layers = [(rows[is_within], _WITHIN, -0.17)]
    if main["source"].nunique() == 1:
        layers.append((main, _ACROSS, 0.17))
    metric = rows["metric"].iloc[0]
    lowest = _LOWEST_R2 if metric == "r2" else -np.inf
    for layer, mark, offset in layers:
        y = layer["method"].map(methods.index) + offset
        low, value, high = layer[["ci_low", "value", "ci_high"]].clip(lower=lowest).to_numpy().T
        axis.hlines(y, low, high, color=mark["color"])
        axis.plot(value, y, linestyle="", **mark)
    if has_several:
        y = sources["method"].map(methods.index) + 0.17
        axis.plot(sources["value"].clip(lower=lowest), y, linestyle="", **_ONE_SOURCE)
    is_cut = (rows["ci_low"] < lowest).any()
    axis.locator_params(axis="x", nbins=4)
    axis.set_xlabel(metric_title(metric) + (" (cut off at -1)" if is_cut else ""))
    if metric not in ("r2", "mae"):
        axis.axvline(rows["chance"].iloc[0], color=DATA, linewidth=0.8, linestyle=":")
        axis.set_xlim(min(0.25, rows["ci_low"].min() - 0.02), 1.02)
    return has_several


def transfer_scores(transfer: pd.DataFrame, fig: Canvas = None) -> Figure:
    """Each method's scores after training elsewhere, beside those within the tested study.

    Parameters
    ----------
    transfer : DataFrame
        Rows of transfer.csv. Its first four pairs of task and tested study are drawn.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    targets = list(transfer.groupby(["task", "target"], sort=False))[:_MAX_TARGETS]
    if not targets:
        return _say_nothing_to_draw("No two studies share a task.", fig)
    methods = sorted(transfer["method"].unique(), key=lambda method: method == CONSTANT)
    figure, axes = _stacked([0.24 * len(methods)] * len(targets), 2, fig)
    marks = {"trained elsewhere": _ACROSS, "within the study": _WITHIN}
    for pair, ((task, target), rows) in zip(axes, targets):
        is_number = (rows["metric"] == "r2").any()
        for axis, metric in zip(
            pair, ["r2", "mae"] if is_number else ["roc_auc", "balanced_accuracy"]
        ):
            of_metric = rows[rows["metric"] == metric]
            if _draw_scores(axis, of_metric, main_routes(of_metric), methods):
                marks["from one other study"] = _ONE_SOURCE
            _name_rows(axis, [""] * len(methods))
        _name_rows(pair[0], [short(method_title(method), 40) for method in methods])
        title = pair[0].set_title(
            f"Task {short(task, 12)}, tested on {short(target, 14)}", loc="left"
        )
        title.set_fontweight("bold")
    _legend(figure, marks)
    return figure


def _draw_differences(axis: Axes, rows: pd.DataFrame, names: list[str]) -> None:
    is_pooled = (rows["study"] == POOLED).to_numpy()
    # A study's single tasks are grey where their mean is what enters the pool.
    has_mean = (rows["task"] == ALL_TASKS).groupby(rows["study"]).transform("any")
    is_part = (has_mean & (rows["task"] != ALL_TASKS)).to_numpy()
    for y, row in enumerate(rows.itertuples()):
        colour = DATA if is_pooled[y] else MUTED if is_part[y] else FIT
        low, difference, high = np.clip([row.ci_low, row.difference, row.ci_high], -1, 1)
        axis.hlines(y, low, high, color=colour)
        axis.plot(difference, y, "D" if is_pooled[y] else "o", color=colour, markersize=5)
    axis.axvspan(-MARGIN, MARGIN, color="#ececec", zorder=0)
    axis.axvline(0, color=DATA, linewidth=0.8)
    _name_rows(axis, names)
    _note_rows(axis, list(rows["verdict"].mask(is_part, "")), list(is_pooled))


def _study_and_task(study: str, task: str) -> str:
    return POOLED if study == POOLED else f"{short(study, 18)}: {short(task, 14)}"


def pooled_forest(pooled: pd.DataFrame, by_method: bool = False, fig: Canvas = None) -> Figure:
    """The first method's score minus the baseline's, in each study and task, and pooled.

    Parameters
    ----------
    pooled : DataFrame
        Rows of pooled.csv.
    by_method : bool
        Whether to draw each method's pooled difference instead.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    if by_method:
        shown = pooled[pooled["study"] == POOLED]
    else:
        shown = pooled[pooled["method"].isin(pooled["method"].head(1))]
    settings = list(shown.groupby("setting", sort=False))
    if not settings:
        return _say_nothing_to_draw("There are no scores to pool.", fig)
    figure, axes = _stacked([0.22 * len(rows) + 0.1 for _, rows in settings], 1, fig)
    for (axis,), (setting, rows) in zip(axes, settings):
        names = list(map(_study_and_task, rows["study"], rows["task"]))
        _draw_differences(
            axis, rows, list(map(method_title, rows["method"])) if by_method else names
        )
        axis.set_title(_SETTINGS[setting], fontweight="bold")
        axis.locator_params(axis="x", nbins=5)
        if axis is not axes[0, 0]:
            axis.sharex(axes[0, 0])
    low, high = shown["ci_low"].min(), shown["ci_high"].max()
    axes[0, 0].set_xlim(np.clip(low, -1, -MARGIN) - 0.02, np.clip(high, MARGIN, 1) + 0.02)
    method = "each method" if by_method else method_title(shown["method"].iloc[0])
    cut = " (cut off at ±1)" if max(-low, high) > 1 else ""
    figure.supxlabel(
        f"Score of {method}, minus that of {method_title(shown['baseline'].iloc[0])}{cut}",
        wrap=True,
    )
    return figure
