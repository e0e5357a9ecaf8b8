"""Tells the reader when a change to a chapter has not reached its results."""

import numpy as np

from eegdr_lib.page.display import say, warn
from eegdr_lib.page.wording import in_words

_ROUNDING = 0.005  # latents are stored in single precision


def show_cross_check(what: str, by_hand: float, stored: float) -> None:
    """Say whether a figure that a chapter works out in the open is the library's too.

    Parameters
    ----------
    what : str
        The start of the sentence, such as "This epoch's R²".
    by_hand, stored : float
        The chapter's figure and the library's. They agree within 0.005.
    """
    figures = {"what": what, "by_hand": float(by_hand), "stored": float(stored)}
    if np.isclose(by_hand, stored, rtol=0, atol=_ROUNDING, equal_nan=True):
        say("{what} is {by_hand:.3f}, and the library agrees.", **figures)
    else:
        warn(
            "{what} is {by_hand:.3f}, **but the library has {stored:.3f}**. A change to a worked "
            "example reaches no result. To change the results, set the parameters at the top.",
            **figures,
        )


def warn_unused(reason: str, **is_set: bool) -> None:
    """Warn of parameters that were set, but do not apply to a chapter's data.

    Parameters
    ----------
    reason : str
        A clause, such as "the trials are simulated".
    **is_set
        For each parameter that does not apply, whether it differs from its default.
    """
    unused = [name for name in is_set if is_set[name]]
    if unused:
        names = in_words(unused, "and")
        warn("**Setting {names} changed nothing here**, as {reason}.", names=names, reason=reason)
