"""Figures of methods that are trained."""

import numpy as np
import xarray as xr

from eegdr_lib.plots.style import DATA, FIT, FREQUENCY, panels


def training_curves(runs: dict[str, xr.Dataset], loss: str = "Mean squared error") -> None:
    """A panel for each run, and a line for each of its folds."""
    figure, axes = panels(len(runs), 3, 2.3)
    for axis, (name, run) in zip(axes, runs.items()):
        for kind, colour in (("training", "C0"), ("validation", "C1")):
            if f"{kind}_loss" in run:
                curves = np.atleast_2d(run[f"{kind}_loss"].values).T
                axis.plot(run["training_pass"], curves, color=colour, linewidth=1)[0].set_label(
                    kind
                )
        axis.set(title=name, xlabel="Pass")
        axis.xaxis.get_major_locator().set_params(integer=True)
    axes[0].legend()
    figure.supylabel(loss)


def overlays(
    x: np.ndarray,
    pair: dict[str, np.ndarray],
    y_label: str,
    x_label: str = FREQUENCY,
    titles: list[str] | None = None,
) -> None:
    """`pair` names two sets of curves (panel, x); the second is drawn over the first."""
    (name, curves), (other_name, others) = pair.items()
    figure, axes = panels(len(curves), 4 if len(curves) == 4 else 3, 2.2, sharex=True)
    for index, axis in enumerate(axes):
        axis.plot(x, curves[index], color=DATA, linewidth=0.8, label=name)
        axis.plot(x, others[index], color=FIT, label=other_name)
        axis.set_title(titles[index] if titles else "")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supxlabel(x_label)
    figure.supylabel(y_label)


def reconstructions(store: xr.Dataset, y_label: str) -> None:
    pair = {"held-out data": store["original"].values[0], "rebuilt": store["rebuilt"].values[0]}
    overlays(store["freq"].values, pair, y_label)


def principal_components(store: xr.Dataset) -> None:
    figure, (shapes, shares) = panels(2, 2, 2.6)
    for number, component in enumerate(store["components"].values[0, :4], start=1):
        shapes.plot(store["freq"], component, label=f"pc{number}")
    shapes.set(xlabel=FREQUENCY, ylabel="Loading")
    shapes.legend(
        ncols=4, columnspacing=0.8, handlelength=1, loc="lower center", bbox_to_anchor=(0.5, 1)
    )
    cumulative = np.cumsum(store["explained_variance"].values[:, :30], axis=1).T
    shares.plot(np.arange(1, len(cumulative) + 1), cumulative, color="C0", linewidth=1)
    shares.axvline(store.sizes["component"], color=DATA, linestyle=":")
    shares.set(xlabel="Components", ylabel="Share of variance", ylim=(0, 1))
