"""The figure of the chapter `robustness`, and what its disturbances are called on a page."""

from collections.abc import Iterable

import pandas as pd
from matplotlib.figure import Figure

from eegdr_lib.plots.benchmark import dots
from eegdr_lib.plots.style import Canvas

# For each kind of disturbance, its title and how its strengths are written.
_DISTURBANCES = {
    "muscle": ("muscle", "×{}"),
    "low_pass": ("low-pass", "{} Hz"),
    "high_pass": ("high-pass", "{} Hz"),
    "noise": ("noise", "{} µV"),
    "gain": ("gain", "×{}"),
}


def disturbance_title(kind: str, strengths: Iterable[float], separator: str = " ") -> str:
    """Such as "low-pass 40, 35, 30 Hz"."""
    title, pattern = _DISTURBANCES[kind]
    return title + separator + pattern.format(", ".join(f"{value:g}" for value in strengths))


def latent_shifts(table: pd.DataFrame, fig: Canvas = None) -> Figure | None:
    """How far each method's latents move, with a panel for each kind of disturbance.

    Parameters
    ----------
    table : DataFrame
        From `results.robustness_table`. Without a disturbance there is no figure.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    rows = table[table["disturbance"] != "none"]
    rows = rows.drop_duplicates(["method", "disturbance", "strength"])  # each task repeats them
    titles = {
        kind: disturbance_title(kind, strengths.unique(), "\n")
        for kind, strengths in rows.groupby("disturbance")["strength"]
    }
    positions = rows.groupby(["method", "disturbance"]).cumcount()
    rows = rows.assign(
        value=rows["shift"].round(3),  # or an axis would magnify rounding errors
        title=rows["disturbance"].map(titles),
        step=[f"strength {position + 1}" for position in positions],
    )
    figure = dots(rows, list(rows["method"].unique()), "title", "step", columns=3, fig=fig)
    if figure:
        largest = max(rows["value"].max(), 0.1)
        for axis in figure.axes:
            axis.set_xlim(-0.06 * largest, 1.06 * largest)
        figure.supxlabel(f"Shift (standard deviations)\n{figure.get_supxlabel()}".strip())
    return figure
