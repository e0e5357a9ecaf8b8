"""Figures of the chapters on identifiability, confounds and speed."""

from typing import Any

import numpy as np
import pandas as pd

from eegdr_lib.plots.style import DATA, FIT, MUTED, panels, plain_log_ticks, short


def stiff_directions(found: dict[str, tuple[list[str], np.ndarray, np.ndarray]]) -> None:
    """Per model, from its parameter names and the results of `stiffness`."""
    figure, axes = panels(2 * len(found), len(found), 2.5)
    for top, bottom, (title, (names, values, vectors)) in zip(
        axes, axes[len(found) :], found.items()
    ):
        places, relative = np.arange(1, len(names) + 1), np.maximum(values / values[:, :1], 1e-12)
        low, middle, high = np.percentile(relative, [10, 50, 90], axis=0)
        top.errorbar(
            places, middle, [middle - low, high - middle], fmt="o", color=DATA, markersize=4
        )
        top.set(yscale="log", title=title, xticks=places, ylim=(3e-13, 3))
        plain_log_ticks(top.yaxis)
        shares = np.mean(vectors**2, axis=0).T
        extent = 0.5, len(names) + 0.5, len(names) - 0.5, -0.5
        image = bottom.imshow(shares, cmap="Blues", vmin=0, vmax=1, extent=extent, aspect="auto")
        bottom.set(yticks=range(len(names)), yticklabels=names, xticks=places)
    axes[0].set_ylabel("Curvature / largest")
    figure.colorbar(image, ax=axes[-1], label="Share of the direction")
    figure.supxlabel("Direction, stiffest first")


def loop_gains(fits: dict[str, pd.DataFrame]) -> None:
    figure, axes = panels(2, 2, 3.0)
    for name, table in fits.items():
        some = table.iloc[:: max(1, len(table) // 1500)]
        for axis, other in zip(axes, "YZ"):
            axis.scatter(some["X"], some[other], s=7, alpha=0.5, linewidths=0, label=name)
    limits = axes[0].axis()
    axes[0].axline((1, 0), slope=-1, color=DATA, linestyle=":", label="X + Y = 1")
    axes[0].axis(limits)
    axes[0].set(xlabel="X, cortical", ylabel="Y, corticothalamic")
    axes[1].set(xlabel="X, cortical", ylabel="Z, intrathalamic")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, markerscale=2
    )


def temperature_trade_off(table: pd.DataFrame, chosen: float) -> None:
    """`table` has a row for each temperature, and a column for each criterion."""
    figure, axes = panels(table.shape[1], 3, 2.2)
    for axis, name in zip(axes, table):
        axis.semilogx(table.index, table[name], "o-", color=DATA, markersize=4)
        axis.axvline(chosen, color=FIT, linestyle=":")
        axis.set(title=name, xlabel="Temperature")
        plain_log_ticks(axis.xaxis)


def nuisance_scores(table: pd.DataFrame) -> None:
    groups = table.groupby("task", sort=False)
    figure, axes = panels(len(groups), 3, 2.7, sharey=True)
    for axis, (task, rows) in zip(axes, groups):
        chance, names = rows["chance"].iloc[0], rows["nuisance"].str.replace("_", " ")
        colours = np.where(rows["flagged"], FIT, MUTED)
        axis.barh(names, rows["value"] - chance, left=chance, color=colours)
        axis.axvline(chance, color=DATA, linestyle=":", label="chance")
        axis.axvline(rows["best_method"].iloc[0], color="C0", label="best method")
        axis.set(title=short(task), xlabel="Balanced accuracy" if chance else "R²")
        axis.use_sticky_edges = False
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)


def fit_rates(speed: Any) -> None:
    figure, (axis,) = panels(1, 1, 2.6)
    axis.hlines(speed["case"], speed["baseline_per_s"], speed["ours_per_s"], color=MUTED)
    axis.scatter(speed["baseline_per_s"], speed["case"], color=DATA, label="baseline", zorder=3)
    axis.scatter(speed["ours_per_s"], speed["case"], color=FIT, label="eegdr", zorder=3)
    axis.set(xscale="log", xlabel="Spectra per second on one core")
    plain_log_ticks(axis.xaxis)
    axis.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2)
