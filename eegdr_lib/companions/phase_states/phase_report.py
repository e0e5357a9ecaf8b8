"""The phase chapter's tables and sentences, and the rows of its file phase_states.csv.

`metrics` is a table (metric, model), with the autoencoder's column first.
"""

import pandas as pd

from eegdr_lib.page.display import say, show_table

_LISTED_RECORDINGS = 10
_SEGMENT_HEADINGS = {
    "recording": "recording",
    "start_s": "from (s)",
    "stop_s": "to (s)",
    "distance": "angle to the most similar chunks (rad)",
}


def show_best_segments(ranked: pd.DataFrame) -> None:
    """Show the chunk that recurs most in each recording.

    Parameters
    ----------
    ranked : DataFrame
        From `rank_segments`.
    """
    best = ranked.loc[ranked["rank"] == 1, list(_SEGMENT_HEADINGS)]
    show_table(best.rename(columns=_SEGMENT_HEADINGS), max_rows=_LISTED_RECORDINGS)


def say_state_contrast(metrics: pd.DataFrame) -> None:
    """Say how much closer the autoencoder puts two chunks if they share a state.

    Parameters
    ----------
    metrics : DataFrame (metric, model)
    """
    if "distance_ratio" not in metrics.index:
        say("The held-out subjects have too few recordings for any states to be compared.")
        return
    say(
        "In held-out subjects, the angle between two chunks of one state is **{ratio:.0%}** of "
        "that between chunks of different states (p = {p_value:.3f}). That p counts chunks and not "
        "subjects, so a small gap can be significant, and it compares with no control.",
        ratio=metrics.at["distance_ratio", "autoencoder"],
        p_value=metrics.at["p_value", "autoencoder"],
    )


def phase_rows(metrics: pd.DataFrame, contest: pd.DataFrame) -> pd.DataFrame:
    """The rows of phase_states.csv: the contest, and the other metrics beside the untrained's.

    Parameters
    ----------
    metrics : DataFrame (metric, model)
    contest : DataFrame
        From `against_controls`.

    Returns
    -------
    DataFrame
    """
    contest_rows = contest.join(metrics[["untrained", "linear"]], on="metric")
    details = metrics.drop(index=contest["metric"], columns="linear")
    details = details.rename(columns={"autoencoder": "value", "untrained": "control"})
    return pd.concat([contest_rows, details.assign(control_name="untrained").reset_index()])
