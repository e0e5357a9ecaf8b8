"""Figures of the phase chapter."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from eegdr_lib.plots.style import FREQUENCY, WIDTH, panels, plain_log_ticks, short
from eegdr_lib.spectra import FREQS


def phase_images(phases: dict[str, np.ndarray], channels: tuple[str, ...]) -> None:
    """The first 1.5 s of each (channel, time) at 64 Hz."""
    figure, axes = panels(len(phases), 2, 3.0, sharey=True)
    extent = 0, 1.5, len(channels) - 0.5, -0.5
    for axis, (title, phase) in zip(axes, phases.items()):
        options = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi, "interpolation": "nearest"}
        image = axis.imshow(phase[:, :96], aspect="auto", extent=extent, **options)
        axis.set(title=title, xlabel="Time (s)", yticks=range(len(channels)), yticklabels=channels)
    figure.colorbar(image, ax=axes, label="Phase (rad)")


def distance_matrices(matrices: dict[str, np.ndarray], index: str) -> None:
    figure, axes = panels(len(matrices), 2, 3.1)
    for axis, (title, matrix) in zip(axes, matrices.items()):
        image = axis.imshow(matrix, cmap="viridis", vmin=0, interpolation="nearest")
        axis.set(title=short(title, 36), xlabel=index, ylabel=index)
        figure.colorbar(image, ax=axis, label="Angular Distance (rad)", shrink=0.85)


def embedding(points: np.ndarray, labels: pd.Series) -> None:
    """Two views of three dimensions."""
    figure, axes = plt.subplots(1, 2, figsize=(WIDTH, 3.8), subplot_kw={"projection": "3d"})
    named = labels.nunique() <= 7
    for axis, turn in zip(axes, (-60, 30)):
        for name, rows in labels.groupby(labels).indices.items():
            axis.scatter(*points[rows].T, s=8, alpha=0.7, linewidths=0, label=f" {short(name)}")
        axis.set(xticklabels=[], yticklabels=[], zticklabels=[])
        for number, side in enumerate((axis.xaxis, axis.yaxis, axis.zaxis), start=1):
            side.set_label_text(f"UMAP {number}")
            side.labelpad = -10
        axis.view_init(20, turn)
    if named:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, markerscale=2
        )


def segment_spectra(groups: dict[str, np.ndarray]) -> None:
    figure, (axis,) = panels(1, 1, 2.6)
    for name, psd in groups.items():
        low, middle, high = np.percentile(1e12 * psd, [25, 50, 75], axis=0)
        (line,) = axis.semilogy(FREQS, middle, label=name)
        axis.fill_between(FREQS, low, high, color=line.get_color(), alpha=0.15)
    axis.set(xlabel=FREQUENCY, ylabel="Power (µV²/Hz)")
    plain_log_ticks(axis.yaxis)
    axis.legend()
