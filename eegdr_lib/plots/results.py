"""Figures of the results chapters. A method has its family's colour in all of them."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from eegdr_lib.evaluation.quality import ACTIVE_VARIANCE, THRESHOLDS
from eegdr_lib.plots.style import (
    DATA,
    MUTED,
    WIDTH,
    family_legend,
    method_colour,
    panels,
    plain_log_ticks,
    short,
)
from eegdr_lib.results.leaderboard import headline_rows, metric_title


def _method_panels(count: int, methods: Sequence[str], columns: int = 4) -> tuple[Any, list[Any]]:
    figure, axes = panels(count, columns, 0.8 + 0.23 * len(methods), sharey=True)
    axes[0].set_yticks(range(len(methods)), [short(method) for method in methods])
    axes[0].set_ylim(len(methods) - 0.4, -0.6)
    family_legend(figure, methods)
    return figure, axes


def _paired_dots(
    axis: Any, methods: Sequence[str], values: pd.DataFrame, filled: bool, shift: float
) -> None:
    """`values` has a row for each method, with value and perhaps ci_low and ci_high."""
    values, places = values.reindex(methods), np.arange(len(methods)) + shift
    colours = [method_colour(method) for method in methods]
    if "ci_low" in values:
        axis.hlines(places, values["ci_low"], values["ci_high"], colors=colours, linewidth=1)
    faces = colours if filled else "white"
    axis.scatter(values["value"], places, s=24, facecolors=faces, edgecolors=colours, zorder=3)
    axis.grid(axis="x", color="#e6e6e6")
    axis.set_axisbelow(True)


def _dot_key(figure: Any, names: Sequence[str]) -> None:
    if len(names) > 1:
        figure.supxlabel(f"● {names[0]}     ○ {names[1]}")


def dots(
    table: pd.DataFrame, methods: Sequence[str], panel: str, pair: str, columns: int = 4
) -> None:
    """A panel for each value of the column `panel`; filled and open dots for the two of `pair`."""
    if table.empty:
        return
    groups, sides = table.groupby(panel, sort=False), list(table[pair].unique())
    figure, axes = _method_panels(len(groups), methods, columns)
    for axis, (title, rows) in zip(axes, groups):
        for number, side in enumerate(sides):
            shift = 0.3 * (number - (len(sides) - 1) / 2)
            _paired_dots(
                axis, methods, rows[rows[pair] == side].set_index("method"), not number, shift
            )
        if "chance" in rows:
            axis.axvline(rows["chance"].iloc[0], color=DATA, linestyle=":", linewidth=1)
        axis.set_title(title)
    _dot_key(figure, sides)


def leaderboard(scores: pd.DataFrame, methods: Sequence[str], level: str) -> None:
    """The dotted line is chance."""
    rows = headline_rows(scores, level)
    titles = [f"{short(t)}\n{metric_title(m)}" for t, m in zip(rows["task"], rows["metric"])]
    dots(rows.assign(title=titles), methods, "title", "readout", columns=3)


def quality_dots(quality: pd.DataFrame, methods: Sequence[str], metrics: Sequence[str]) -> None:
    rows = pd.concat([quality[quality["metric"] == metric] for metric in metrics])
    rows = rows.assign(title=rows["metric"].map(metric_title))
    if (rows["task"] != "").any():  # mutual information: it has no units, but two summaries
        rows = rows[rows["scaling"] == "raw"]
        dots(rows.assign(task=rows["task"].map(short)), methods, "task", "title")
    else:
        dots(rows, methods, "title", "scaling")


def variance_profiles(variances: pd.DataFrame) -> None:
    """Per method: dimensions above a threshold, training against evaluation, principal shares."""
    figure, (active, both, shares) = panels(3, 3, 2.7)
    for method, own in variances.groupby("method", sort=False):
        style = {"color": method_colour(method), "alpha": 0.7}
        active.semilogx(THRESHOLDS, [np.mean(own["eval"] > t) for t in THRESHOLDS], **style)
        both.loglog(own["train"].clip(1e-9), own["eval"].clip(1e-9), ".", markersize=3, **style)
        shares.semilogx(np.arange(1, len(own) + 1), own["principal_share"].cumsum(), **style)
    active.axvline(ACTIVE_VARIANCE, color=DATA, linestyle=":")
    active.set(xlabel="Variance threshold", ylabel="Share of dimensions above")
    both.axline((1, 1), (10, 10), color=MUTED, linewidth=0.8)
    both.set(xlabel="Training variance", ylabel="Evaluation variance")
    shares.set(xlabel="Principal axes", ylabel="Share of variance")
    for axis in (active.xaxis, both.xaxis, both.yaxis, shares.xaxis):
        plain_log_ticks(axis)
        axis.get_major_locator().set_params(numticks=4)
    family_legend(figure, variances["method"].unique())


def efficiency_against_entropy(quality: pd.DataFrame) -> None:
    """Of the raw latents. Standardising puts every method in the top right corner."""
    raw = quality[(quality["task"] == "") & (quality["scaling"] == "raw")]
    wide = raw.pivot_table("value", "method", "metric", sort=False)
    figure, (axis,) = panels(1, 1, 3.2)
    figure.set_figwidth(WIDTH)
    for (method, row), marker in zip(wide.iterrows(), cycle("osD^v<>P")):
        style = {"color": method_colour(method), "marker": marker, "alpha": 0.8}
        axis.scatter(row["variance_entropy"], row["efficiency"], label=short(method), **style)
    axis.set(xlabel="Entropy of the raw variances (1 = even)", ylabel="Share of active dimensions")
    figure.legend(loc="outside right center", fontsize=8)


def _matrix(
    axis: Any, values: np.ndarray, title: str, names: Sequence[str] = (), **options: Any
) -> None:
    image = axis.imshow(values, interpolation="nearest", **options)
    places = range(len(names))
    axis.set_xticks(places, [short(name, 16) for name in names], rotation=90, fontsize=8)
    axis.set_yticks(places, [short(name, 16) for name in names], fontsize=8)
    for label, name in zip([*axis.get_xticklabels(), *axis.get_yticklabels()], [*names, *names]):
        label.set_color(method_colour(name))
    axis.set_title(title)
    axis.figure.colorbar(image, ax=axis, shrink=0.75).ax.tick_params(labelsize=8)


def hsic_matrices(matrices: dict[str, np.ndarray]) -> None:
    figure, axes = panels(len(matrices), 4, 1.65)
    for axis, (method, matrix) in zip(axes, matrices.items()):
        _matrix(axis, matrix, short(method), vmin=0, vmax=0.1, cmap="magma_r")


def similarity_matrices(similarity: pd.DataFrame, methods: Sequence[str], scaling: str) -> None:
    groups = similarity[similarity["scaling"] == scaling].groupby("metric", sort=False)
    if not len(groups):
        return
    figure, axes = panels(len(groups), 2, 3.0)
    for axis, (metric, rows) in zip(axes, groups):
        half = rows.pivot(index="method_a", columns="method_b", values="value")
        half = half.reindex(index=methods, columns=methods)
        colours = "viridis_r" if metric == "procrustes" else "viridis"
        whole = half.combine_first(half.T).loc[list(methods), list(methods)].to_numpy()
        _matrix(axis, whole, metric_title(metric), methods, vmin=0, vmax=1, cmap=colours)
