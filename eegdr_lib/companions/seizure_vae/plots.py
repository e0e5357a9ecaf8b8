"""Figures of the seizure chapter."""

import numpy as np

from eegdr_lib.companions.seizure_vae.segments import CLASSES, Segments
from eegdr_lib.plots.style import panels


def examples(segments: Segments, bands: list[str], rate: int) -> None:
    """The segment of median size in each class, band by band."""
    figure, axes = panels(2, 2, 3.2, sharey=True)
    size, chosen = segments.signals[:, -1].std(axis=1), []
    for rows in (np.flatnonzero(~segments.seizure), np.flatnonzero(segments.seizure)):
        chosen.append(rows[np.argsort(size[rows])[len(rows) // 2]])
    spacing = float(f"{4 * size[chosen].max():.1g}")
    offsets = -spacing * np.arange(len(bands) + 1)
    for index, (axis, row) in enumerate(zip(axes, chosen)):
        signal = segments.signals[row]
        axis.plot(np.arange(signal.shape[1]) / rate, signal.T + offsets, f"C{index}", linewidth=0.7)
        axis.set(
            title=CLASSES[index], xlabel="Time (s)", yticks=offsets, yticklabels=[*bands, "all"]
        )
    axes[0].set_ylabel(f"{spacing:g} µV between traces")


def class_histograms(values: dict[str, np.ndarray], seizure: np.ndarray, label: str) -> None:
    figure, axes = panels(len(values), 4, 1.8)
    for axis, (title, own) in zip(axes, values.items()):
        edges = np.histogram_bin_edges(own, 30, tuple(np.percentile(own, [1, 99])))
        for name, rows in zip(CLASSES, (~seizure, seizure)):
            axis.hist(own[rows], edges, density=True, alpha=0.6, label=name)
        axis.set(title=title, yticks=[])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supxlabel(label)
    figure.supylabel("Density")
