"""Figures of the preprocessing chapter."""

from typing import Any

import numpy as np
import pandas as pd

from eegdr_lib.data.cleaning import REJECTIONS, CleanedBlock
from eegdr_lib.plots.style import (
    DATA,
    FIT,
    FREQUENCY,
    MUTED,
    panels,
    plain_log_ticks,
    scalp_map,
    short,
)
from eegdr_lib.spectra import EPOCH_SAMPLES, FREQS, SFREQ, welch


def traces(axis: Any, signal: np.ndarray, channels: Any, spacing: float, **style: Any) -> None:
    times, offsets = np.arange(signal.shape[1]) / SFREQ, -spacing * np.arange(len(signal))
    axis.plot(times, signal.T + offsets, linewidth=0.6, **style)
    axis.set(yticks=offsets, yticklabels=list(channels), xlabel="Time (s)", xlim=(0, times[-1]))


def before_and_after(block: CleanedBlock, channels: Any) -> None:
    """The 10 s that ICA changed most, and the whole block's spectrum."""
    after = block.removal.eeg
    change = np.abs(block.before - after).max(axis=0)
    start = int(np.clip(change.argmax() - EPOCH_SAMPLES // 2, 0, len(change) - EPOCH_SAMPLES))
    window, spacing = slice(start, start + EPOCH_SAMPLES), 10 * np.ceil(6e5 * after.std())
    figure, axes = panels(2, 2, 4.8, sharey=True)
    traces(axes[0], 1e6 * block.before[:, window], channels, spacing, color=DATA)
    traces(axes[1], 1e6 * after[:, window], channels, spacing, color=DATA)
    axes[0].set(title="Filtered, average reference", ylabel=f"{spacing:.0f} µV between channels")
    axes[1].set_title("After ICA")


def removed_components(block: CleanedBlock, channels: Any) -> None:
    kinds = block.removal.kinds[:3]
    figure, axes = panels(1 + len(kinds), 4, 2.3, width_ratios=[2] + [1] * len(kinds))
    for name, signal, colour in (
        ("before", block.before, MUTED),
        ("after", block.removal.eeg, FIT),
    ):
        axes[0].semilogy(
            FREQS, 1e12 * welch(signal).mean(axis=0), color=colour, label=f"{name} ICA"
        )
    axes[0].set(xlabel=FREQUENCY, ylabel="Power (µV²/Hz)")
    plain_log_ticks(axes[0].yaxis)
    axes[0].legend()
    for axis, kind, pattern in zip(axes[1:], kinds, block.removal.patterns):
        limit = 1e6 * np.abs(pattern).max()
        scalp_map(
            axis, 1e6 * pattern, channels, f"{kind} (µV)", cmap="RdBu_r", vlim=(-limit, limit)
        )


def epoch_fates(recordings: pd.DataFrame) -> None:
    cleaned = recordings[recordings["epochs_found"] > 0]
    fates = {"kept": cleaned["epochs_kept"], **{c: cleaned[f"rejected_{c}"] for c in REJECTIONS}}
    fates["clean, but not used"] = cleaned["epochs_found"] - sum(fates.values())
    figure, (axis,) = panels(1, 1, 2.6)
    edges, level = np.arange(len(cleaned) + 1) + 0.5, np.zeros(len(cleaned))
    for (name, counts), colour in zip(fates.items(), ["C0", "C3", "C1", "C5", "#cccccc"]):
        top = level + counts.to_numpy(float)
        axis.stairs(top, edges, baseline=level, fill=True, color=colour, label=name)
        level = top
    axis.set(xlabel="Recording, in the order of recordings.csv", ylabel="10 s epochs")
    figure.legend(loc="outside upper center", ncols=len(fates))


def class_spectra(spectra: pd.DataFrame, labels: pd.DataFrame, tasks: Any) -> None:
    """Median and quartiles over recordings (rows of `spectra`), by class of each task."""
    by_recording = labels.drop_duplicates("recording").set_index("recording").loc[spectra.index]
    shown = [task for task in tasks if task.classes][:6]
    figure, axes = panels(max(1, len(shown)), 2, 2.7, sharey=True)
    for axis, task in zip(axes, shown or [None]):
        classes = by_recording[task.name] if task else pd.Series("all", spectra.index)
        for name, group in (1e12 * spectra).groupby(classes):
            if name != "":
                low, middle, high = np.percentile(group, [25, 50, 75], axis=0)
                (line,) = axis.semilogy(
                    spectra.columns, middle, label=f" {short(name)} ({len(group)})"
                )
                axis.fill_between(spectra.columns, low, high, color=line.get_color(), alpha=0.15)
        axis.set(title=short(task.name) if task else "", xlabel=FREQUENCY)
        plain_log_ticks(axis.yaxis)
        axis.legend()
    figure.supylabel("Power (µV²/Hz)")
