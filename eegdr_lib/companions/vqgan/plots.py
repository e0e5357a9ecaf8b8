"""Figures of the VQ-GAN chapter."""

import numpy as np
import pandas as pd

from eegdr_lib.companions.vqgan import green
from eegdr_lib.plots.cleaning import traces
from eegdr_lib.plots.style import DATA, FIT, FREQUENCY, panels, plain_log_ticks, scalp_map, short
from eegdr_lib.results.leaderboard import metric_title
from eegdr_lib.spectra import FREQS, welch


def real_and_synthetic(real: np.ndarray, synthetic: np.ndarray, channels: list[str]) -> None:
    figure, axes = panels(2, 2, 4.2, sharey=True)
    spacing = 10 * np.ceil(6e5 * real.std())
    for axis, epoch, title, colour in zip(
        axes, (real, synthetic), ("Held out", "Synthetic"), (DATA, FIT)
    ):
        traces(axis, 1e6 * epoch[:, :640], channels, spacing, color=colour)
        axis.set_title(title)
    axes[0].set_ylabel(f"{spacing:.0f} µV between channels")


def variation_spectra(varied: dict, epoch: int) -> None:
    """One epoch's variations, as changes from its plain reconstruction."""
    estimates = {
        "Welch": (FREQS, lambda x: welch(x).mean(axis=0)),
        "meeglet": (
            green.wavelets()[0],
            lambda x: np.einsum("fcc->f", green.covariances(x[None])[0]) / len(x),
        ),
    }
    counts = sorted({count for count, _ in varied} - {0})
    figure, axes = panels(2 * len(counts), len(counts), 2.1, sharey=True)
    layout = [(name, count) for name in estimates for count in counts]
    for axis, (name, count) in zip(axes, layout):
        freqs, estimate = estimates[name]
        for (replaced, similarity), epochs in varied.items():
            if replaced == count:
                change = 10 * np.log10(estimate(epochs[epoch]) / estimate(varied[0, 100][epoch]))
                axis.semilogx(freqs, change, label=f"similarity ≥ {similarity}%")
        axis.axhline(0, color=DATA, linewidth=0.8)
        axis.set(title=f"{name}, {count} codes replaced", xticks=[2, 4, 8, 16, 32])
        plain_log_ticks(axis.xaxis)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel(FREQUENCY)
    figure.supylabel("Change in power (dB)")


def augmentation_scores(rows: pd.DataFrame) -> None:
    settings, groups = list(rows["setting"].unique()), rows.groupby(["task", "metric"], sort=False)
    figure, axes = panels(len(groups), 2, 2.8, sharey=True)
    for axis, ((task, metric), own) in zip(axes, groups):
        for number, (model, scores) in enumerate(own.groupby("model", sort=False)):
            places = scores["setting"].map(settings.index) + 0.2 * (number - 1)
            axis.hlines(
                places, scores["ci_low"], scores["ci_high"], color=f"C{number}", linewidth=1
            )
            axis.plot(scores["value"], places, "o", color=f"C{number}", markersize=4, label=model)
        axis.axvline(own["chance"].iloc[0], color=DATA, linestyle=":")
        axis.set(
            title=short(task),
            xlabel=metric_title(metric),
            yticks=range(len(settings)),
            yticklabels=settings,
        )
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)


def grad_cam(maps: dict[str, np.ndarray], channels: list[str]) -> None:
    shares = {name: relevance / (relevance.sum() + 1e-30) for name, relevance in maps.items()}
    figure, (spectrum, *scalps) = panels(1 + len(maps), 3, 2.4)
    top = max(share.sum(axis=0).max() for share in shares.values())
    for scalp, (name, share) in zip(scalps, shares.items()):
        spectrum.semilogx(green.wavelets()[0], share.sum(axis=1), "o-", markersize=3, label=name)
        scalp_map(scalp, share.sum(axis=0), channels, f"trained on {name}", vlim=(0, top))
    spectrum.set(xlabel=FREQUENCY, ylabel="Share of relevance", xticks=[2, 4, 8, 16, 32])
    plain_log_ticks(spectrum.xaxis)
    spectrum.legend()
