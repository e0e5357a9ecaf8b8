"""The two figures of the book's first page: the groups' spectra, and the brain model against PCA.

Both are drawn from published tables, and are narrow enough to stand side by side or on a phone.
"""

import textwrap

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegdr_lib.methods.registry import AGE_SEX
from eegdr_lib.plots.names import class_title, method_title
from eegdr_lib.plots.style import (
    DATA,
    FAMILY_COLOURS,
    FIT,
    FREQUENCY,
    MUTED,
    Canvas,
    legend_label,
    power_label,
    short,
    use_plain_log_ticks,
)
from eegdr_lib.results.leaderboard import MARGIN, merged_verdicts, metric_title

_WIDTH = 4.9  # inches: half of the first page
_HEIGHT = 2.2
_ROW_HEIGHT = 0.24
_NAME_LETTERS = 18  # in each line of a task's name
_FREQUENCY_TICKS = (0.5, 1, 2, 4, 8, 13, 20, 30, 45, 70, 100)  # Hz; most are edges of EEG bands
_APART = 0.14  # of a row, so that equal scores do not hide each other


def _canvas(fig: Canvas, height: float) -> Figure:
    return fig or plt.figure(figsize=(_WIDTH, height), layout="constrained")


def group_fits(spectra: pd.DataFrame, fig: Canvas = None) -> Figure:
    """Each group's mean spectrum, with the corticothalamic model's fit over it.

    Parameters
    ----------
    spectra : DataFrame
        The rows of group_spectra.csv.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure = _canvas(fig, _HEIGHT)
    axis = figure.subplots()
    styles = {"mean spectrum": {"linewidth": 3.5, "alpha": 0.3}, "fit": {"linewidth": 1.2}}
    groups = spectra.fillna({"task": ""}).groupby(["task", "group"], sort=False)
    for (task, group), rows in groups:
        label = f"{legend_label(class_title(task, group), 24)} ({rows['people'].iloc[0]:,})"
        (line,) = axis.loglog(rows["freq"], rows["fitted"], label=label, **styles["fit"])
        axis.plot(rows["freq"], rows["data"], color=line.get_color(), **styles["mean spectrum"])

    low, high = spectra["freq"].min(), spectra["freq"].max()
    axis.set_xticks([tick for tick in _FREQUENCY_TICKS if low <= tick <= high])
    axis.set(xlim=(low, high), xlabel=FREQUENCY, ylabel=power_label(spectra["unit"].iloc[0]))
    use_plain_log_ticks(axis)
    compact = {"fontsize": 8.5, "handlelength": 1.2, "handletextpad": 0.4, "labelspacing": 0.25}
    kinds = [plt.Line2D([], [], color=DATA, **style) for style in styles.values()]
    figure.legend(kinds, styles, loc="outside upper right", ncols=2, borderpad=0, **compact)
    axis.legend(loc="best", **compact)
    return figure


def _draw_scores(axis: Axes, verdicts: pd.DataFrame, control: str) -> None:
    rows = np.arange(len(verdicts))
    model, pca = (method_title(verdicts[role].iloc[0]) for role in ("method", "baseline"))
    axis.plot(verdicts["model"], rows - _APART, "o", color=FIT, markersize=5, label=model)
    pca_colour = FAMILY_COLOURS["data-driven"]
    axis.plot(verdicts["pca"], rows + _APART, "s", color=pca_colour, markersize=4.5, label=pca)
    axis.plot(verdicts["constant"], rows, "|", color=DATA, markersize=10, label="constant guess")
    if verdicts[AGE_SEX].notna().any():
        axis.plot(verdicts[AGE_SEX], rows, "x", color="#777777", markersize=5, label=control)
    axis.margins(x=0.08)
    axis.grid(axis="y", color="#eeeeee")


def _draw_differences(axis: Axes, verdicts: pd.DataFrame) -> None:
    rows = np.arange(len(verdicts))
    axis.axvspan(-MARGIN, MARGIN, color="#e4e4e4")
    axis.axvline(0, color=MUTED, linewidth=0.8)
    axis.hlines(rows, verdicts["ci_low"], verdicts["ci_high"], DATA)
    axis.plot(verdicts["difference"], rows, "o", color=DATA, markersize=4)
    limit = 1.1 * max(2 * MARGIN, -verdicts["ci_low"].min(), verdicts["ci_high"].max())
    axis.set_xlim(-limit, limit)
    axis.set_xlabel("Model minus PCA,\nwith 95% interval", fontsize=8.5)
    axis.tick_params(axis="y", left=False)
    axis.spines["left"].set_visible(False)


def _row_names(verdicts: pd.DataFrame) -> list[str]:
    """Each task on up to two lines. Where the metrics differ, those scored by R² say so."""
    marks_r2 = verdicts["metric"].nunique() > 1
    names = []
    for task, metric in zip(verdicts["task"], verdicts["metric"]):
        mark = " (R²)" if marks_r2 and metric == "r2" else ""
        names.append(textwrap.fill(short(task, 2 * _NAME_LETTERS - 6) + mark, _NAME_LETTERS))
    return names


def model_against_pca(
    verdicts: pd.DataFrame, fig: Canvas = None, control: str | None = None
) -> Figure:
    """For every task, the scores beside their controls, and the brain model's lead over PCA.

    Within the grey band the two count as equivalent. Tasks with the same scores share a row.

    Parameters
    ----------
    verdicts : DataFrame
        The rows of verdicts.csv. The first of each task is drawn.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.
    control : str or None
        What to call the control `age_sex`, such as "age alone".

    Returns
    -------
    Figure
    """
    merged = merged_verdicts(verdicts.drop_duplicates("task"))
    names = _row_names(merged)
    lines = max(name.count("\n") + 1 for name in names)
    row_height = _ROW_HEIGHT * max(1, 0.75 * lines)
    figure = _canvas(fig, 1.2 + row_height * max(2, len(merged)))
    scores, differences = figure.subplots(1, 2, sharey=True)
    _draw_scores(scores, merged, control or method_title(AGE_SEX))
    _draw_differences(differences, merged)

    metrics = merged["metric"].map(metric_title)
    scores.set_yticks(range(len(merged)), names)
    scores.set_ylim(len(merged) - 0.5, -0.5)
    scores.set_xlabel("Held-out score:\n" + " or ".join(metrics.unique()), fontsize=8.5)
    compact = {"fontsize": 8.5, "handletextpad": 0.1, "labelspacing": 0.25, "borderpad": 0}
    figure.legend(loc="outside upper center", ncols=2, **compact)
    return figure
