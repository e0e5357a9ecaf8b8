"""The colours, layout and labelling that all figures share.

A plotting function gets its axes from `panels`, draws in them, and returns `finish(...)`, which
adds the legend and the axis labels. Colours are Okabe and Ito's, which survive colour blindness.
"""

import logging
import math
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from eegdr_lib.methods.registry import CONTROLS, METHODS

Canvas: TypeAlias = Figure | SubFigure | None
WIDTH = 8.0  # inches: the book's text column
DATA = "#333333"
FIT = "#D55E00"
MUTED = "#9a9a9a"
FAMILY_COLOURS = {
    "brain model": "#D55E00",
    "hybrid": "#CC79A7",
    "data-driven": "#0072B2",
    "hand-crafted": "#009E73",
    "your own": "#E69F00",
    "control": MUTED,
}
FREQUENCY = "Frequency (Hz)"
LOG_Z = "Log power (z)"
UV2_PER_V2 = 1e12  # spectra are stored in V²/Hz and drawn in µV²/Hz
_ENOUGH_POINTS = 1500
_LONG_LEGEND_LABEL = 11  # characters; four longer ones do not fit above a single panel


def use_style() -> None:
    plt.style.use(Path(__file__).with_name("book.mplstyle"))
    warnings.filterwarnings("ignore", "Glyph .* missing from")  # a label in another script
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)


def family_of(method: str) -> str:
    if method in CONTROLS:
        return "control"
    return METHODS[method].family if method in METHODS else "your own"


def method_colour(method: str) -> str:
    return FAMILY_COLOURS[family_of(method)]


def short(text: object, length: int = 24) -> str:
    whole = str(text)
    return whole if len(whole) <= length else f"{whole[: length - 1]}…"


def title_with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def power_label(unit: str) -> str:
    return title_with_unit("Power", unit)


def legend_label(name: object, length: int = 32) -> str:
    """The leading space keeps Matplotlib from hiding a name that starts with an underscore."""
    return f" {short(name, length)}"


def thin_points(points: np.ndarray) -> np.ndarray:
    """Evenly spaced rows of a long array: enough to show the shape of a scatter plot."""
    stride = max(1, len(points) // _ENOUGH_POINTS)
    return points[::stride]


def panels(
    count: int, columns: int, height: float, fig: Canvas, **options: object
) -> tuple[Figure, list[Axes]]:
    """`count` axes in `fig`, or in a new figure of the book's width; `height` is for each row."""
    columns = max(1, min(columns, count))
    rows = math.ceil(count / columns)
    width = WIDTH if count > 1 else 0.7 * WIDTH
    figure = fig or plt.figure(figsize=(width, height * rows + 0.3), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def _add_legends(figure: Figure, axes: Sequence[Axes]) -> None:
    handles, labels = axes[0].get_legend_handles_labels()
    labels_by_panel = [axis.get_legend_handles_labels()[1] for axis in axes]
    if any(panel_labels != labels for panel_labels in labels_by_panel):
        for axis, panel_labels in zip(axes, labels_by_panel):
            if panel_labels:
                axis.legend(handlelength=1, fontsize=8)
    elif len(labels) > 1:
        crowded = len(axes) == 1 and max(map(len, labels)) > _LONG_LEGEND_LABEL
        figure.legend(handles, labels, loc="outside upper center", ncols=3 if crowded else 4)


def use_plain_log_ticks(axis: Axes) -> None:
    """The default labels need mathematical notation, which the book's style switches off."""
    for side in (axis.xaxis, axis.yaxis):
        if side.get_scale() == "log":
            side.set_major_formatter(lambda value, _: f"{value:g}")
            side.set_minor_formatter(lambda value, _: "")


def finish(figure: Figure, axes: list[Axes], x_label: str = "", y_label: str = "") -> Figure:
    """Label the figure. Panels with the same entries share one legend."""
    _add_legends(figure, axes)
    for axis in axes:
        use_plain_log_ticks(axis)
    if x_label:
        figure.supxlabel(x_label)
    if y_label:
        figure.supylabel(y_label)
    return figure


def family_legend(figure: Figure, methods: Iterable[str]) -> None:
    """Add a legend with the colour of each family that these methods belong to."""
    if not set(methods) & set(METHODS):  # the rows are something else, such as settings
        return
    present = {family_of(method) for method in methods}
    families = [family for family in FAMILY_COLOURS if family in present]
    handles = [
        plt.Line2D([], [], color=FAMILY_COLOURS[family], marker="s", linestyle="")
        for family in families
    ]
    is_narrow = figure.bbox.width < 0.9 * WIDTH * figure.dpi  # as a single panel is
    columns = 3 if is_narrow and len(families) > 4 else len(families)
    figure.legend(handles, families, loc="outside upper center", ncols=columns)
