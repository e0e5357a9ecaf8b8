"""General figures of plain arrays: lines, points, signals, images and scalp maps.

They know nothing of studies or models. Each takes a mapping from a panel's title to what that panel
shows. Where a panel shows several things, that is again a mapping, keyed by their legend labels.
"""

import textwrap
from collections.abc import Mapping, Sequence

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegdr_lib.core.spectra import FREQS, SFREQ
from eegdr_lib.data.channels import mne_info, placed_channels
from eegdr_lib.plots.style import (
    DATA,
    FREQUENCY,
    UV2_PER_V2,
    WIDTH,
    Canvas,
    finish,
    legend_label,
    panels,
    power_label,
    short,
    thin_points,
)
from eegdr_lib.study.folder import ABSOLUTE_POWER

Arrays = Mapping[str, np.ndarray]
Groups = Mapping[str, Mapping]

_MARKERS = "os^Dv"
_CYCLE_COLOURS = 7  # as in book.mplstyle
_MAX_LEGEND_ENTRIES = 20
_LETTERS_OVER_A_PANEL = 20  # of four in a row
_UV_PER_V = 1e6
_DEVIATIONS_BETWEEN_TRACES = 6
_HEAD_SPHERE = (0, 0.015, 0, 0.1)  # centre and radius, in metres


def curves(
    x: np.ndarray, groups: Groups, x_label: str, y_label: str, fig: Canvas = None, **axis: object
) -> Figure:
    """Lines over a shared x.

    Parameters
    ----------
    x : ndarray, shape (n,)
    groups : {title: {label: y}}
        y is (n,), or (3, n) for a line with the low and high edge of a band.
    x_label, y_label : str
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.
    **axis
        For `Axes.set`, such as xscale="log".

    Returns
    -------
    Figure
    """
    columns = 4 if len(groups) % 4 == 0 else 3
    height = 2.1 if len(groups) > 2 else 2.7
    figure, axes = panels(len(groups), columns, height, fig)
    for panel, (title, lines) in zip(axes, groups.items()):
        for name, values in lines.items():
            middle, *edges = np.atleast_2d(values)
            (line,) = panel.plot(x, middle, label=legend_label(name))
            if edges:
                panel.fill_between(x, *edges, color=line.get_color(), alpha=0.15)
        panel.set(title=short(title, 36), **axis)
    return finish(figure, axes, x_label, y_label)


def spectra(
    groups: Groups, fig: Canvas = None, freqs: np.ndarray = FREQS, unit: str = ABSOLUTE_POWER
) -> Figure:
    """The median of each set of spectra, with its middle half shaded.

    Parameters
    ----------
    groups : {title: {label: ndarray (n, freq)}}
        In V²/Hz, as a study stores them.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.
    freqs, unit : ndarray, str
        As `study.freqs` and `study.power_unit`.

    Returns
    -------
    Figure
    """
    bands = {}
    for title, psd_by_label in groups.items():
        bands[title] = {
            label: UV2_PER_V2 * np.percentile(psd, [50, 25, 75], axis=0)
            for label, psd in psd_by_label.items()
        }
    return curves(freqs, bands, FREQUENCY, power_label(unit), fig, yscale="log")


def scatter(groups: Groups, x_label: str, y_label: str, fig: Canvas = None) -> Figure:
    """Points, at most about 1,500 of each kind. Beyond seven kinds, markers change too.

    Parameters
    ----------
    groups : {title: {label: ndarray (n, 2)}}
    x_label, y_label : str
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, axes = panels(len(groups), 2, 3.2, fig)
    for axis, (title, kinds) in zip(axes, groups.items()):
        for number, (name, points) in enumerate(kinds.items()):
            x, y = thin_points(np.asarray(points)).T
            colour_round = number // _CYCLE_COLOURS
            marker = _MARKERS[colour_round % len(_MARKERS)]
            size = 12 if len(points) > 1 else 40
            label = legend_label(name) if len(kinds) <= _MAX_LEGEND_ENTRIES else None
            axis.scatter(x, y, s=size, marker=marker, alpha=0.6, linewidths=0, label=label)
        axis.set_title(title)
    return finish(figure, axes, x_label, y_label)


def traces(
    signals: Arrays, names: Sequence[str], sfreq: float = SFREQ, fig: Canvas = None
) -> Figure:
    """Signals one above the other, on the same scale in every panel.

    Parameters
    ----------
    signals : {title: ndarray (trace, time)}
        In volts.
    names : list of str
        Of the traces.
    sfreq : float
        In Hz.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, axes = panels(len(signals), 2, 2 + 0.15 * len(names), fig, sharey=True)
    last_signal = list(signals.values())[-1]
    spacing = _DEVIATIONS_BETWEEN_TRACES * _UV_PER_V * last_signal.std()
    spacing = float(f"{spacing:.1g}")  # one significant digit
    offsets = -spacing * np.arange(len(names))
    for axis, (title, signal) in zip(axes, signals.items()):
        times = np.arange(signal.shape[1]) / sfreq
        axis.plot(times, _UV_PER_V * signal.T + offsets, DATA, linewidth=0.6)
        axis.set(title=title, yticks=offsets, yticklabels=list(names), xmargin=0)
    return finish(figure, axes, "Time (s)", f"{spacing:g} µV between traces")


def matrices(
    images: Arrays, label: str = "", rows: Sequence[str] = (), fig: Canvas = None, **imshow: object
) -> Figure:
    """Images, each with a colour bar.

    Parameters
    ----------
    images : {title: ndarray (row, column)}
    label : str
        What the colours mean, with its unit.
    rows : list of str
        Names for the rows, and for the columns of a square image.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.
    **imshow
        Such as cmap, vmin and vmax.

    Returns
    -------
    Figure
    """
    thumbnails = len(images) > 2 and not rows
    columns, height = (4, 1.65) if thumbnails else (2, 3.0)
    figure, axes = panels(len(images), columns, height, fig)
    ticks = range(len(rows))  # empty for thumbnails, which removes their ticks
    tick_labels = [short(name, 16) for name in rows]
    for axis, (title, values) in zip(axes, images.items()):
        image = axis.imshow(values, interpolation="nearest", **imshow)
        colour_bar = figure.colorbar(image, ax=axis, label=label, shrink=0.75)
        colour_bar.ax.tick_params(labelsize=8)
        axis.set_title(short(title, 36))
        if rows or thumbnails:
            axis.set_yticks(ticks, tick_labels, fontsize=8)
        if len(rows) == values.shape[1] or thumbnails:
            axis.set_xticks(ticks, tick_labels, fontsize=8, rotation=90)
    return figure


def topomaps(
    maps: Arrays, channels: Sequence[str], fig: Canvas = None, **options: object
) -> Figure:
    """Values over the scalp.

    Parameters
    ----------
    maps : {title: ndarray (channel,)}
    channels : list of str
        Standard names, such as "Fp1". Any other channel is not drawn.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.
    **options
        For `mne.viz.plot_topomap`, such as cmap and vlim.

    Returns
    -------
    Figure
    """
    columns = 2 if len(maps) == 4 else 3  # so that no map is alone in its row
    figure, axes = panels(len(maps), columns, 2.0, fig)
    if fig is None and len(maps) in (2, 4):
        figure.set_figwidth(0.7 * WIDTH)  # two maps side by side then fit a phone
    for axis, (title, values) in zip(axes, maps.items()):
        draw_topomap(axis, title, values, channels, options)
    return figure


def draw_topomap(
    axis: Axes, title: str, values: np.ndarray, channels: Sequence[str], options: dict
) -> None:
    """One scalp map with its colour bar. `options` are passed to `mne.viz.plot_topomap`."""
    placed = placed_channels(channels)
    is_placed = np.isin(channels, placed)
    info, values = mne_info(placed), np.asarray(values)[is_placed]
    if options.get("mask") is not None:
        options = options | {"mask": options["mask"][is_placed]}
    lowest, highest = min(values), float(max(values))
    if np.ptp(values) == 0:
        highest += 1e-9  # a colour scale needs a range
    defaults = {
        "show": False,
        "contours": 0,
        "sphere": _HEAD_SPHERE,
        "res": 96,
        "cmap": "viridis",
        "vlim": (lowest, highest),
    }
    image, _ = mne.viz.plot_topomap(values, info, axes=axis, **(defaults | options))
    axis.set_title(title)
    axis.figure.colorbar(image, ax=axis, shrink=0.6, aspect=14, format="%.4g")


def histograms(values: Arrays, classes: np.ndarray, label: str, fig: Canvas = None) -> Figure:
    """The density of each class, between the 1st and 99th percentile of all.

    Parameters
    ----------
    values : {title: ndarray (n,)}
    classes : ndarray of str, shape (n,)
    label : str
        Of the x axis.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, axes = panels(len(values), 4, 2.0, fig)
    for axis, (title, samples) in zip(axes, values.items()):
        low, high = np.percentile(samples, [1, 99])
        edges = np.histogram_bin_edges(samples, bins=30, range=(low, high))
        for name in np.unique(classes):
            class_samples = samples[classes == name]
            axis.hist(class_samples, edges, density=True, alpha=0.6, label=legend_label(name))
        axis.set(title=textwrap.fill(title, _LETTERS_OVER_A_PANEL), yticks=[])
    return finish(figure, axes, label, "Density")
