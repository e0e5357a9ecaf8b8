"""Figures that compare methods, drawn from the tables of `eegdr_lib.results`.

A method reduces each epoch to a few numbers, its latents; a read-out predicts a label from them.
In every figure a method has the colour of its family, such as brain model or data-driven.
"""

import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegdr_lib.evaluation.quality import ACTIVE_VARIANCE, THRESHOLDS
from eegdr_lib.methods.registry import CONTROLS, METHODS
from eegdr_lib.plots import style
from eegdr_lib.plots.names import method_title, readout_title
from eegdr_lib.plots.style import DATA, MUTED, Canvas, finish, panels, short
from eegdr_lib.results.leaderboard import MARGIN, headline_rows, metric_title

Methods = Sequence[str]
# Each kind of dot: its symbol in the key below the figure, and its Matplotlib marker.
# Every second kind is drawn hollow.
_MARKERS = {"●": "o", "○": "o", "■": "s", "□": "s", "▲": "^", "△": "^", "◆": "D", "◇": "D"}
_ROW_SPREAD = 0.6  # the share of a method's row that its kinds of dot are spread over
_ROW_HEIGHT = 0.21  # inches
_LONGEST_ROW_TITLE = 44  # characters, as are the next two
_PANEL_TITLE_WIDTH = 20
_KEY_WIDTH = 64
_LIGHT_GREY = "#e6e6e6"
_VARIANCE_FLOOR = 1e-9  # so that a constant dimension shows on a log axis
# The columns of a verdict that hold a score, with their labels.
_VERDICT_SCORES = {
    "model": "brain model",
    "pca": "PCA",
    "age_sex": "age and sex",
    "constant": "constant guess",
}


def _row_titles(methods: Methods) -> list[str]:
    """If no method reads the averaged spectrum, "per channel" goes without saying."""
    titles = [method_title(method) for method in methods]
    if all(METHODS[method].group == "medium" for method in methods if method in METHODS):
        titles = [title.removesuffix(", per channel") for title in titles]
    return [short(title, _LONGEST_ROW_TITLE) for title in titles]


def _wrapped(title: object) -> str:
    """Broken into lines that fit above one of several panels."""
    return "\n".join(textwrap.fill(line, _PANEL_TITLE_WIDTH) for line in str(title).splitlines())


def _label_rows(axes: Sequence[Axes], titles: Sequence[str]) -> None:
    """For panels that share their rows. Ticks are slow to draw, so only the left ones get any."""
    axes[0].set_yticks(range(len(titles)), titles)
    axes[0].set_ylim(len(titles) - 0.5, -0.5)
    for axis in axes:
        axis.yaxis.set_visible(axis.get_subplotspec().is_first_col())


def _key(symbols: Mapping[object, str]) -> str:
    """What each kind of dot stands for, in lines that fit under the narrowest figure."""
    lines = [""]
    for kind, symbol in symbols.items():
        entry = f"{symbol} {kind}     "
        if lines[-1] and len(lines[-1] + entry) > _KEY_WIDTH:
            lines.append("")
        lines[-1] += entry
    return "\n".join(line.strip() for line in lines)


def dots(
    table: pd.DataFrame,
    methods: Methods,
    panel: str,
    pair: str,
    columns: int = 4,
    fig: Canvas = None,
) -> Figure | None:
    """A row of dots for each method. An empty table gives no figure.

    Parameters
    ----------
    table : DataFrame
        With `method` and `value`; perhaps `ci_low` and `ci_high` for a line, and `chance`.
    methods : list of str
        The rows, from the top.
    panel, pair : str
        The columns whose values get a panel each, and a kind of dot each.
    columns : int
        Panels side by side.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    if table.empty:
        return None
    groups = table.groupby(panel, sort=False)
    symbols = dict(zip(table[pair].unique(), 4 * list(_MARKERS)))  # used up to four times over
    colours = [style.method_colour(method) for method in methods]
    titles = [_wrapped(title) if len(groups) > 1 else str(title) for title, _ in groups]
    title_lines = 1 + max(title.count("\n") for title in titles)
    height = 0.6 + 0.17 * title_lines + _ROW_HEIGHT * max(len(methods), 3)
    figure, axes = panels(len(groups), columns, height, fig, sharey=True)
    for axis, title, (_, rows) in zip(axes, titles, groups):
        borders = np.arange(0.5, len(methods) - 1)
        axis.hlines(borders, 0, 1, _LIGHT_GREY, lw=0.5, transform=axis.get_yaxis_transform())
        for number, (kind, symbol) in enumerate(symbols.items()):
            by_method = rows[rows[pair] == kind].set_index("method").reindex(methods)
            offset = _ROW_SPREAD * ((number + 0.5) / len(symbols) - 0.5)
            y = np.arange(len(methods)) + offset
            if "ci_low" in by_method:
                axis.hlines(
                    y, by_method["ci_low"], by_method["ci_high"], colors=colours, linewidth=1
                )
            hollow = number % 2 == 1
            axis.scatter(
                by_method["value"],
                y,
                s=24,
                marker=_MARKERS[symbol],
                zorder=3,
                facecolors="white" if hollow else colours,
                edgecolors=colours,
            )
        if "chance" in rows:
            axis.axvline(rows["chance"].iloc[0], color=DATA, linestyle=":", linewidth=1)
        axis.grid(axis="x", color=_LIGHT_GREY)
        axis.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
        axis.set(title=title, axisbelow=True)
    _label_rows(axes, _row_titles(methods))
    style.family_legend(figure, methods)
    return finish(figure, axes, _key(symbols) if len(symbols) > 1 else "")


def leaderboard(
    scores: pd.DataFrame, methods: Methods, level: str, fig: Canvas = None
) -> Figure | None:
    """Balanced accuracy, or the mean absolute error, for each task and read-out.

    Parameters
    ----------
    scores : DataFrame
        From `results.score_methods`.
    methods : list of str
    level : {"epoch", "recording"}
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    rows = headline_rows(scores, level)
    titles = [
        f"{task}\n{metric_title(metric)}" for task, metric in zip(rows["task"], rows["metric"])
    ]
    scored = set(rows["method"])
    controls = [name for name in CONTROLS if name in scored and name not in methods]
    rows = rows.assign(title=titles, readout=rows["readout"].map(readout_title))
    return dots(rows, [*methods, *controls], "title", "readout", columns=3, fig=fig)


def _draw_verdict_scores(axis: Axes, row: pd.Series) -> None:
    labels = {role: label for role, label in _VERDICT_SCORES.items() if pd.notna(row[role])}
    colours = {
        "model": style.method_colour(row["method"]),
        "pca": style.method_colour(row["baseline"]),
    }
    for y, role in enumerate(labels):
        colour = colours.get(role, MUTED)
        if role != "constant":
            axis.hlines(y, row[f"{role}_low"], row[f"{role}_high"], colour)
        axis.plot(row[role], y, "o", color=colour)
    axis.axvline(row["constant"], color=DATA, linestyle=":", linewidth=1)
    axis.set_yticks(range(len(labels)), labels.values())
    axis.set(xlabel=metric_title(row["metric"]), ylim=(len(labels) - 0.5, -0.5))


def _draw_verdict_difference(axis: Axes, row: pd.Series) -> None:
    """The brain model's lead over PCA, on a grey band within which the two count as equivalent."""
    axis.axvspan(-MARGIN, MARGIN, color=_LIGHT_GREY)
    axis.axvline(0, color=MUTED, linewidth=0.8)
    axis.hlines(0, row["ci_low"], row["ci_high"], DATA)
    axis.plot(row["difference"], 0, "o", color=DATA)
    note = f"within {MARGIN}"
    axis.text(0, 0.8, note, ha="center", va="center", fontsize="small", backgroundcolor=_LIGHT_GREY)
    axis.set(xlabel="← PCA better     difference     brain model better →", yticks=[])
    limit = 1.15 * max(2 * MARGIN, -row["ci_low"], row["ci_high"])
    axis.set(xlim=(-limit, limit), ylim=(-1, 1))
    axis.spines["left"].set_visible(False)


def verdict(row: pd.Series, fig: Canvas = None) -> Figure:
    """One task's scores beside their controls, and the difference beside the margin.

    Parameters
    ----------
    row : Series
        Of `results.verdict_table`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, (left, right) = panels(2, 2, 1.7, fig, gridspec_kw={"wspace": 0.08})
    _draw_verdict_scores(left, row)
    _draw_verdict_difference(right, row)
    return finish(figure, [left, right])


def quality_dots(
    quality: pd.DataFrame, methods: Methods, metrics: Sequence[str], fig: Canvas = None
) -> Figure | None:
    """Latent metrics, raw and standardised; those about labels get a panel for each task.

    Parameters
    ----------
    quality : DataFrame
        From `results.quality_table`.
    methods, metrics : list of str
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    rows = pd.concat([quality[quality["metric"] == metric] for metric in metrics])
    rows = rows.assign(title=rows["metric"].map(metric_title))
    if (rows["task"] != "").any():
        # Only mutual information has a task. Scaling does not change it, so the kinds of dot are
        # its two summaries instead.
        return dots(rows[rows["scaling"] == "raw"], methods, "task", "title", 3, fig)
    return dots(rows, methods, "title", "scaling", 3, fig)


def variance_profiles(variances: pd.DataFrame, fig: Canvas = None) -> Figure:
    """Dimensions above a threshold, training against evaluation, and the principal axes' shares.

    Parameters
    ----------
    variances : DataFrame
        From `results.variances`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, axes = panels(3, 3, 2.7, fig)
    active_axis, splits_axis, shares_axis = axes
    for method, dimensions in variances.groupby("method", sort=False):
        look = {"color": style.method_colour(method), "alpha": 0.7}
        active_shares = [np.mean(dimensions["eval"] > threshold) for threshold in THRESHOLDS]
        active_axis.semilogx(THRESHOLDS, active_shares, **look)

        training = dimensions["train"].clip(_VARIANCE_FLOOR)
        evaluation = dimensions["eval"].clip(_VARIANCE_FLOOR)
        splits_axis.loglog(training, evaluation, ".", markersize=3, **look)

        axis_counts = np.arange(1, len(dimensions) + 1)
        shares_axis.semilogx(axis_counts, dimensions["principal_share"].cumsum(), **look)
    active_axis.axvline(ACTIVE_VARIANCE, color=DATA, linestyle=":")
    active_axis.set(xlabel="Variance threshold", ylabel="Share of dimensions above")
    splits_axis.axline((1, 1), (10, 10), color=MUTED, linewidth=0.8)
    splits_axis.set(xlabel="Training variance", ylabel="Evaluation variance")
    shares_axis.set(xlabel="Principal axes", ylabel="Share of variance")
    for side in (active_axis.xaxis, splits_axis.xaxis, splits_axis.yaxis, shares_axis.xaxis):
        side.get_major_locator().set_params(numticks=4)
    style.family_legend(figure, variances["method"].unique())
    return finish(figure, axes)


def similarity_matrices(
    similarity: pd.DataFrame, methods: Methods, scaling: str, fig: Canvas = None
) -> Figure | None:
    """Each measure of agreement for every pair of methods. Without pairs, no figure.

    Parameters
    ----------
    similarity : DataFrame
        From `results.similarity_table`, or its rows of some metrics.
    methods : list of str
    scaling : {"raw", "standardised"}
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    groups = similarity[similarity["scaling"] == scaling].groupby("metric", sort=False)
    if not len(groups):
        return None
    height = 0.7 + _ROW_HEIGHT * max(len(methods), 5)
    figure, axes = panels(len(groups), 2, height, fig, sharey=True)
    numbers = [str(number) for number in range(1, len(methods) + 1)]
    for axis, (metric, rows) in zip(axes, groups):
        triangle = rows.pivot(index="method_a", columns="method_b", values="value")
        symmetric = triangle.combine_first(triangle.T)
        matrix = symmetric.reindex(index=methods, columns=methods).to_numpy()
        title = metric_title(metric)
        if metric == "procrustes":  # so that bright means alike in every panel
            matrix, title = 1 - matrix, "1 − Procrustes disparity"
        image = axis.imshow(matrix, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
        axis.set_xticks(range(len(methods)), numbers, fontsize=7)
        axis.set_title(title)
    _label_rows(axes, [f"{title}  {n}" for title, n in zip(_row_titles(methods), numbers)])
    figure.colorbar(image, ax=axes, label="Agreement", shrink=1 / math.ceil(len(axes) / 2))
    return finish(figure, axes, "Method, by its number on the left")


def dependence_maps(matrices: Mapping[str, np.ndarray], fig: Canvas = None) -> Figure:
    """For each method, how much each pair of its latents depends on each other.

    Parameters
    ----------
    matrices : {method: ndarray (feature, feature)}
        From `results.hsic_matrices`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, axes = panels(len(matrices), 4, 1.9, fig)
    for axis, title, matrix in zip(axes, _row_titles(list(matrices)), matrices.values()):
        image = axis.imshow(matrix, vmin=0, vmax=0.1, cmap="magma_r", interpolation="nearest")
        axis.set(title=_wrapped(title), xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="HSIC", shrink=1 / math.ceil(len(axes) / 4))
    return figure
