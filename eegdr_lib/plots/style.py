"""One look for every figure. Colours are Okabe and Ito's, which survive colour blindness."""

import logging
import math
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from cycler import cycler

from eegdr_lib.methods.registry import METHODS

WIDTH = 8.0  # inches: the book's text column
DATA, FIT, MUTED = "#333333", "#D55E00", "#9a9a9a"
CLASS_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#8c8c8c"]
FAMILY_COLOURS = {
    "brain model": "#D55E00",
    "hybrid": "#CC79A7",
    "data-driven": "#0072B2",
    "hand-crafted": "#009E73",
    "your own": "#E69F00",
}
FREQUENCY, LOG_Z = "Frequency (Hz)", "Log power (z)"


def use_style() -> None:
    plt.rcParams.update(
        {
            "figure.dpi": 110,
            "figure.facecolor": "white",
            "figure.constrained_layout.use": True,
            "figure.labelsize": 10,
            "font.size": 9.5,
            "axes.titlesize": 10,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.prop_cycle": cycler(color=CLASS_COLOURS),
            "legend.frameon": False,
            "legend.fontsize": 9,
            "lines.linewidth": 1.3,
            "text.parse_math": False,  # labels come from users, and "$" is only a character
        }
    )
    warnings.filterwarnings("ignore", "Glyph .* missing from")  # a label in another script
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)


def family_of(method: str) -> str:
    return METHODS[method].family if method in METHODS else "your own"


def method_colour(method: str) -> str:
    return FAMILY_COLOURS[family_of(method)]


def short(text: object, length: int = 24) -> str:
    return str(text) if len(str(text)) <= length else f"{str(text)[: length - 1]}…"


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Any, list[Any]]:
    """A figure of the book's width with `count` axes; `height` is for each row."""
    columns = max(1, min(columns, count))
    rows = math.ceil(count / columns)
    size = WIDTH if count > 1 else 0.7 * WIDTH, height * rows + 0.3
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, **options)
    for spare in axes.flat[count:]:
        spare.set_visible(False)
    return figure, list(axes.flat[:count])


def plain_log_ticks(axis: Any) -> None:
    """Powers of ten as text, since mathematical notation is switched off."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(lambda value, _: "")


def family_legend(figure: Any, methods: Any) -> None:
    present = [family for family in FAMILY_COLOURS if family in map(family_of, methods)]
    marks = [plt.Line2D([], [], color=FAMILY_COLOURS[f], marker="s", linestyle="") for f in present]
    figure.legend(marks, present, loc="outside upper center", ncols=len(present))


def scalp_map(axis: Any, values: np.ndarray, channels: Any, title: str, **options: Any) -> None:
    import mne

    from eegdr_lib.data.channels import mne_info

    low, high = float(np.min(values)), float(np.max(values))
    options = {"cmap": "viridis", "vlim": (low, high if high > low else low + 1e-9), **options}
    info = mne_info([str(name) for name in channels])
    image, _ = mne.viz.plot_topomap(
        values, info, axes=axis, show=False, contours=0, sphere=(0, 0.015, 0, 0.1),
        res=96, **options,
    )  # fmt: skip
    axis.set_title(title)
    bar = axis.figure.colorbar(image, ax=axis, shrink=0.6, aspect=14, format="%.3g")
    bar.ax.tick_params(labelsize=8)
