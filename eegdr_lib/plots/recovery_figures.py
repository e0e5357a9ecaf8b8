"""Figures of the chapter `identifiability`, and what its fits and parameters are called.

A fit is a model with a way to estimate it, by its name in identifiability.csv, such as "ctm_map".
"""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from eegdr_lib.core.errors import require_choice
from eegdr_lib.models.brain_model import BrainModel
from eegdr_lib.models.catalogue import get_model
from eegdr_lib.plots.basic import curves
from eegdr_lib.plots.fits import scatter_pairs
from eegdr_lib.plots.names import method_title, with_code_name
from eegdr_lib.plots.parameter_names import HOPF_PARAMETERS, parameter_title, parameter_words
from eegdr_lib.plots.style import DATA, Canvas
from eegdr_lib.plots.trust import stiff_directions

_METHOD_OF_FIT = {"ctm": "ctm_cma", "jansen_rit": "jr"}  # the others have their method's name


def fit_title(fit: str) -> str:
    return method_title(f"{_METHOD_OF_FIT.get(fit, fit)}_avg")


def _model_of(fit: str) -> BrainModel | None:
    return None if fit == "hopf" else get_model("ctm" if fit.startswith("ctm") else fit)


def parameter_of_fit(fit: str, symbol: str) -> str:
    """Such as "delay (t0)", for where no value is given and so no unit is needed."""
    model = _model_of(fit)
    if model is None:
        band, _, name = symbol.rpartition("_")
        meanings = {parameter.name: parameter.meaning for parameter in HOPF_PARAMETERS}
        return with_code_name(f"{band} {meanings.get(name, name)}".strip(), name)
    words = parameter_words(model, symbol)
    return symbol if words == symbol else f"{words} ({symbol})"


def recovered_parameters(
    recovered: Mapping[str, pd.DataFrame], fit: str, fig: Canvas = None
) -> Figure:
    """One fit's estimates against the truth, with a panel for each parameter.

    Parameters
    ----------
    recovered : {fit: DataFrame}
        From `evaluation.recovery` and its like.
    fit : str
        The one to draw.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    require_choice("fit", fit, recovered)
    estimate = "best_fit" if "best_fit" in recovered[fit] else "posterior_mean"
    model = _model_of(fit)
    pairs = {
        parameter_title(model, name, "\n"): (rows["truth"].to_numpy(), rows[estimate].to_numpy())
        for name, rows in recovered[fit].groupby("parameter", sort=False)
    }
    return scatter_pairs(pairs, "True value (simulated)", f"Estimate ({fit_title(fit)})", fig)


def stiffness_of_fit(
    fit: str, names: Sequence[str], values: np.ndarray, vectors: np.ndarray, fig: Canvas = None
) -> Figure:
    """`stiff_directions` for one fit.

    Parameters
    ----------
    fit : str
    names : list of str
        Of its parameters.
    values, vectors : ndarray
        From `evaluation.stiffness`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    titles = [parameter_of_fit(fit, name) for name in names]
    figure = fig or plt.figure(figsize=(5.6, 4.4), layout="constrained")
    return stiff_directions({fit_title(fit): (titles, values, vectors)}, figure)


def temperature_criteria(criteria: pd.DataFrame, default: float, fig: Canvas = None) -> Figure:
    """Each criterion against the temperature of the posterior mean.

    Parameters
    ----------
    criteria : DataFrame (temperature, criterion)
        A criterion that could not be computed gets no panel.
    default : float
        The temperature that gets a dotted line.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    criteria = criteria.dropna(axis=1).sort_index()
    lines = {name: {"": criteria[name]} for name in criteria}
    figure = curves(criteria.index, lines, "Temperature", "", fig, xscale="log")
    for axis in figure.axes:
        axis.lines[0].set_marker("o")  # a single temperature makes no line
        axis.axvline(default, color=DATA, linestyle=":")
        axis.xaxis.get_major_locator().set_params(numticks=4)
    return figure
