"""The figure of the chapter on speed, and what its races are called."""

import pandas as pd
from matplotlib.figure import Figure

from eegdr_lib.plots.style import FIT, MUTED, Canvas, finish, panels

# For each case of speed.csv: the library's fit, and the baseline that it is raced against.
_CONTESTANTS = {
    "ctm_cma": ("CMA-ES", "pycma"),
    "ctm_cma_vs_compiled": ("CMA-ES", "pycma on our loss"),
    "ctm_lm": ("least squares", "pycma"),
    "ctm_lm_vs_scipy": ("least squares", "SciPy"),
    "ctm_map": ("measured fit", "pycma"),
    "ctm_map_vs_specparam": ("measured fit", "specparam"),
    "jr_cma": ("Jansen-Rit", "pycma"),
    "hopf": ("Hopf", "a plain loop"),
    "specparam": ("least squares", "specparam"),
}


def race_title(case: str) -> str:
    """Such as "CMA-ES against pycma". A case of the user's own keeps its name."""
    return " against ".join(_CONTESTANTS.get(case, [case]))


def race_rates(table: pd.DataFrame, fig: Canvas = None) -> Figure:
    """The spectra per second of each fit and of its baseline, on a logarithmic axis.

    Parameters
    ----------
    table : DataFrame
        From `evaluation.race`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, (axis,) = panels(1, 1, 0.8 + 0.25 * len(table), fig)
    rows = range(len(table))
    axis.hlines(rows, table["baseline_per_s"], table["ours_per_s"], color=MUTED, linewidth=0.8)
    axis.plot(table["ours_per_s"], rows, "o", color=FIT, label="eegdr")
    axis.plot(table["baseline_per_s"], rows, "s", color=MUTED, label="baseline")
    axis.set(xscale="log", xlabel="Spectra per second on one core", ylim=(len(table) - 0.5, -0.5))
    axis.set_yticks(rows, table["case"].map(race_title))
    return finish(figure, [axis])
