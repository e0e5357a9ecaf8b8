"""Figures of the chapter `preprocessing`: what cleaning did to one recording, and to all."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from eegdr_lib.core.spectra import SFREQ
from eegdr_lib.plots.basic import topomaps, traces
from eegdr_lib.plots.style import Canvas, finish, panels

_SHOWN_SAMPLES = round(10 * SFREQ)
_SHOWN_COMPONENTS = 3
# Columns of recordings.csv, with their labels.
_FATES = {
    "epochs_kept": "kept",
    "rejected_annotated": "marked bad",
    "rejected_muscle": "muscle",
    "rejected_autoreject": "too large",
}


def largest_change(
    signals: Mapping[str, np.ndarray], channels: Sequence[str], fig: Canvas = None
) -> Figure:
    """The ten seconds around the largest difference between two versions of a signal.

    Parameters
    ----------
    signals : {title: ndarray (channel, time)}
        Two, in volts at 128 Hz. If they are equal, only the first is drawn.
    channels : list of str
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    before, after = signals.values()
    change = np.abs(after - before).max(axis=0)
    length = min(_SHOWN_SAMPLES, len(change))
    start = np.clip(change.argmax() - length // 2, 0, len(change) - length)
    titles = list(signals) if change.any() else list(signals)[:1]
    excerpts = {title: signals[title][:, start : start + length] for title in titles}
    return traces(excerpts, channels, fig=fig)


def removed_maps(
    removed: Sequence[tuple[str, np.ndarray]], channels: Sequence[str], fig: Canvas = None
) -> Figure | None:
    """Where on the scalp the first three removed components lay. Without any, there is no figure.

    Parameters
    ----------
    removed : list of (kind, pattern)
        As `data.remove_components` notes them; a pattern (channel,) is in volts.
    channels : list of str
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    maps = {
        f"{number}: {kind} (µV)": 1e6 * pattern
        for number, (kind, pattern) in enumerate(removed[:_SHOWN_COMPONENTS], start=1)
    }
    return topomaps(maps, channels, fig, cmap="RdBu_r", vlim=(None, None)) if maps else None


def kept_and_dropped(recordings: pd.DataFrame, fig: Canvas = None) -> Figure | None:
    """What became of each recording's epochs. If none had more than one, there is no figure.

    Parameters
    ----------
    recordings : DataFrame
        As `study.recordings`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    used = recordings[recordings["status"] == "used"]
    if (used["epochs_found"] <= 1).all():
        return None
    counts = used[list(_FATES)].rename(columns=_FATES)
    counts["clean, but not used"] = used["epochs_found"] - counts.sum(axis=1)
    figure, (axis,) = panels(1, 1, 2.6, fig)
    edges = np.arange(len(used) + 1) + 0.5
    bottom = np.zeros(len(used))
    for fate in counts:
        top = bottom + counts[fate].to_numpy(float)
        axis.stairs(top, edges, baseline=bottom, fill=True, label=fate)
        bottom = top
    axis.locator_params(integer=True)
    axis.margins(x=0)
    return finish(figure, [axis], "Recording, in the order of recordings.csv", "Epochs")
