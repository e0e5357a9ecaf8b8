"""Tells the reader of a chapter when a parameter that was set does not apply to its data."""

from eegdr_lib.page.display import warn
from eegdr_lib.page.wording import in_words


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
