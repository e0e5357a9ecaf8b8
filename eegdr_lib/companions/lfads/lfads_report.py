"""The LFADS chapter's tables, and the rows of its file lfads.csv."""

from collections.abc import Mapping

import pandas as pd

from eegdr_lib.companions.common import against_controls
from eegdr_lib.companions.paired import PairedScores
from eegdr_lib.page.contest import show_measures

_NO_RIVAL = "supervised filter"  # it is trained on the true states


def _overall(scores: Mapping[str, PairedScores]) -> pd.DataFrame:
    return pd.DataFrame([paired.overall for paired in scores.values()], index=list(scores))


def _f1_by_model(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.groupby("model", sort=False)["f1"].agg(f1="mean", f1_sd="std")


def show_recovery(r2_by_state: Mapping[str, PairedScores]) -> None:
    """Show how much of each true state each model recovers.

    Parameters
    ----------
    r2_by_state : {state: PairedScores}
    """
    r2 = _overall(r2_by_state)
    r2.loc["mean"] = r2.mean()
    show_measures(r2.rename_axis("R² of the state"), digits=2)


def show_decoding(runs: pd.DataFrame) -> None:
    """Show the mean F1 of each source of factors, and with several seeds its spread.

    Parameters
    ----------
    runs : DataFrame
        From `paired_f1`.
    """
    f1 = _f1_by_model(runs).dropna(axis="columns", how="all").rename_axis("factors from")
    show_measures(f1.rename(columns={"f1": "F1", "f1_sd": "standard deviation over the seeds"}))


def lfads_rows(
    contest: pd.DataFrame,
    r2_by_state: Mapping[str, PairedScores],
    runs: pd.DataFrame,
    tests: pd.DataFrame,
) -> pd.DataFrame:
    """The rows of lfads.csv.

    Parameters
    ----------
    contest : DataFrame
        From `against_controls`.
    r2_by_state : {state: PairedScores}
        Empty if the true states are not known.
    runs, tests : DataFrame
        From `paired_f1` and `condition_tests`.

    Returns
    -------
    DataFrame
    """
    tables = [contest]
    if r2_by_state:
        states = against_controls(_overall(r2_by_state).drop(columns=_NO_RIVAL), paired=r2_by_state)
        tables.append(states.assign(state=states["metric"], metric="lorenz_r2"))

    f1 = _f1_by_model(runs).rename(index={"LFADS": "lfads"})
    f1_rows = f1.reset_index().melt("model", var_name="metric").dropna()
    controls = f1_rows["metric"].map(f1.loc["random"])
    tables.append(f1_rows.assign(control=controls, control_name="random"))

    p_values = {"metric": "condition_p_holm", "value": tests["p_holm"], "factor": tests["factor"]}
    return pd.concat([*tables, pd.DataFrame(p_values)])
