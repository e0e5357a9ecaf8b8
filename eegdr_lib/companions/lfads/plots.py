"""Figures of the LFADS chapter."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.decomposition import PCA

from eegdr_lib.data.channels import standard_name
from eegdr_lib.plots.style import DATA, MUTED, panels, scalp_map, short


def pulses_and_starts(
    true: np.ndarray, inferred: np.ndarray, points: np.ndarray, starts: np.ndarray
) -> None:
    figure, (pulses, umap) = panels(2, 2, 3.0)
    pulses.axline((0.5, 0.5), slope=1, color=MUTED, linewidth=0.8)
    pulses.scatter(true, inferred, s=10, alpha=0.5, linewidths=0)
    pulses.set(xlabel="True pulse time (s)", ylabel="Time of the largest inferred input (s)")
    umap.scatter(*points.T, c=plt.get_cmap("tab10")(starts % 10), s=12, linewidths=0)
    umap.set(xlabel="UMAP 1", ylabel="UMAP 2", xticks=[], yticks=[], title="Initial conditions")


def factors_by_condition(factors: np.ndarray, times: np.ndarray, table: pd.DataFrame) -> None:
    """The mean over subjects, with its standard error."""
    figure, axes = panels(factors.shape[2], 4, 1.9, sharex=True)
    keys = [table["condition"].to_numpy(), table["subject"].to_numpy()]
    for index, axis in enumerate(axes):
        by_subject = pd.DataFrame(factors[..., index]).groupby(keys).mean()
        for name, own in list(by_subject.groupby(level=0))[:7]:
            mean, error = own.mean(), own.sem().fillna(0)
            (line,) = axis.plot(times, mean, label=f" {short(name)}")
            axis.fill_between(times, mean - error, mean + error, color=line.get_color(), alpha=0.2)
        axis.set_title(f"factor {index + 1}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("Time (s)")
    figure.supylabel("Factor (arbitrary units)")


def variance_maps(shares: np.ndarray, channels: list[str]) -> None:
    placed = [index for index, name in enumerate(channels) if standard_name(name) == name]
    if len(placed) >= 4:
        figure, axes = panels(len(shares), 4, 1.6)
        for number, (axis, own) in enumerate(zip(axes, shares), start=1):
            names = [channels[index] for index in placed]
            scalp_map(axis, own[placed], names, f"factor {number}", vlim=(0, shares.max()))


def factor_components(factors: np.ndarray, conditions: np.ndarray) -> None:
    pca = PCA().fit(factors.reshape(-1, factors.shape[2]))
    figure, (paths, shares) = panels(2, 2, 2.8)
    for name in np.unique(conditions)[:7]:
        path = pca.transform(factors[conditions == name].mean(axis=0))
        paths.plot(path[:, 0], path[:, 1], marker="o", markevery=[0], label=f" {short(name)}")
    paths.set(xlabel="Component 1", ylabel="Component 2", title="Mean paths; the dot is the start")
    paths.legend()
    counts = np.arange(1, pca.n_components_ + 1)
    shares.plot(counts, np.cumsum(pca.explained_variance_ratio_), "o-", color=DATA)
    shares.set(
        xlabel="Components", ylabel="Share of the factors' variance", xticks=counts, ylim=(0, 1.05)
    )
