"""Says whether a case that a chapter worked through in the open came out as the library has it.

A disagreement is a warning and no error: a reader may have changed the case to see what happens.
"""

import math

import pandas as pd

from eegdr_lib.page.display import say, warn
from eegdr_lib.plots.names import method_title

_TOLERANCE = 1e-3  # the library computes much in single precision
_SCORES = {"balanced_accuracy": "balanced accuracy", "mae": "mean absolute error"}


def show_against_library(what: str, here: float, library: float, remedy: str = "") -> None:
    """Show a chapter's own figure, and warn if the library's is another.

    Parameters
    ----------
    what : str
        The start of a sentence, such as "The shift".
    here, library : float
    remedy : str
        A sentence on how a change can be made to reach the results.
    """
    both_undefined = math.isnan(here) and math.isnan(library)
    if both_undefined or math.isclose(here, library, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE):
        say("{what} is **{here:.3f}**, and the library gets the same.", what=what, here=here)
    else:
        warn(
            "{what} is {here:.3f} here, **but the library gets {library:.3f}**. All that follows "
            "is the library's, so a change to the cells above does not reach it. {remedy}",
            what=what,
            here=here,
            library=library,
            remedy=remedy,
        )


def show_fold_score(score: float, library_fold: pd.Series) -> None:
    """Show which read-out a chapter worked through, and its score beside the library's.

    Parameters
    ----------
    score : float
        The chapter's.
    library_fold : Series
        From `results.fold_score`.
    """
    say(
        "This case predicts **{task}** from the latents of **{title}** ({method}) for {people} "
        "held-out people. A constant guess would score {chance:.3f}.",
        title=method_title(library_fold["method"]),
        **library_fold,
    )
    remedy = "To score every method with a read-out of yours, use study.add_readout."
    what = f"The {_SCORES[library_fold['metric']]}"
    show_against_library(what, score, library_fold["value"], remedy)
