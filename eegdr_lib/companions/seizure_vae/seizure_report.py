"""The seizure chapter's tables and sentences, and the rows of its file seizure_vae.csv.

`reconstruction` is from `reconstruction_table`, and `latent` from `latent_table`.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from eegdr_lib.companions.common import against_controls
from eegdr_lib.companions.paired import PairedScores
from eegdr_lib.companions.seizure_vae.segments import Segments
from eegdr_lib.page.contest import show_measures
from eegdr_lib.page.display import say, warn, with_interval

_CONTROLS = ["pca", "log_power", "untrained", "signal"]
_CLASSIFIERS = {"logistic": "logistic regression", "knn": "nearest neighbours"}
_LEVEL = 0.05


def _by_band(table: pd.DataFrame, metric: str, column: str = "value") -> pd.DataFrame:
    """(band, model), both in the order of `table`."""
    rows = table[table["metric"] == metric]
    by_band = rows.pivot(index="band", columns="model", values=column)
    return by_band.loc[rows["band"].unique(), rows["model"].unique()]


def show_segments(segments: Segments) -> None:
    """Say how many segments there are, how they are split, and what was left out.

    Parameters
    ----------
    segments : Segments
    """
    say(
        "There are {n:,} segments of single channels, and {share:.0%} of them are seizures. They "
        "are split **by {unit}**: {held_out} of {groups} are held out.",
        n=len(segments.seizure),
        share=segments.seizure.mean(),
        unit=segments.split_by,
        held_out=len(set(segments.group[segments.held_out])),
        groups=len(set(segments.group)),
    )
    if segments.split_by == "file":
        warn(
            "Not every file names its subject, so one person may be on both sides, and the AUCs "
            "may be too high. Their intervals and stars count files, and so may claim too much."
        )
    for note in segments.notes:
        warn("{note}", note=note)


def show_by_band(table: pd.DataFrame, metric: str) -> None:
    """Show one metric for each band and model.

    Parameters
    ----------
    table : DataFrame
        From `reconstruction_table` or `latent_table`.
    metric : str
    """
    show_measures(_by_band(table, metric))


def show_aucs(latent: pd.DataFrame) -> None:
    """Show each classifier's AUCs with their intervals, and a star where one differs from PCA's.

    Parameters
    ----------
    latent : DataFrame
        From `latent_table`.
    """
    for classifier, title in _CLASSIFIERS.items():
        metric = f"auc_{classifier}"
        rows = latent[latent["metric"] == metric]
        texts = _by_band(rows.assign(text=with_interval(rows)), metric, "text")
        p_values = _by_band(latent, f"delong_p_{classifier}_clustered").reindex_like(texts)
        say("The held-out AUC of **{title}**:", title=title)
        show_measures(texts + np.where(p_values < _LEVEL, " *", ""))


def show_autoencoder_tests(latent: pd.DataFrame) -> None:
    """Show the p-values for a difference between the two autoencoders' AUCs.

    Parameters
    ----------
    latent : DataFrame
        From `latent_table`.
    """
    columns = {}
    for classifier, title in _CLASSIFIERS.items():
        for unit, ending in {"segment": "", "subject": "_clustered"}.items():
            p_values = _by_band(latent, f"vae_dae_p_{classifier}{ending}")
            columns[f"{title}, p by {unit}"] = p_values["vae"]
    show_measures(pd.DataFrame(columns), digits=2)


def band_contest(
    model: str,
    reconstruction: pd.DataFrame,
    latent: pd.DataFrame,
    paired: Mapping[str, PairedScores],
) -> pd.DataFrame:
    """One autoencoder against its controls, in its correlation and AUCs averaged over the bands.

    Parameters
    ----------
    model : {"vae", "dae"}
    reconstruction, latent : DataFrame
    paired : dict
        From `paired_band_means`.

    Returns
    -------
    DataFrame
        As from `against_controls`, with the `model`.
    """
    scores = pd.concat([reconstruction[reconstruction["band"] != "full"], latent])
    means = scores.pivot_table("value", "metric", "model")
    means = means.loc[["pcc", "auc_logistic", "auc_knn"]].add_prefix("mean_", axis="index")
    return against_controls(means[[model, *_CONTROLS]], paired=paired).assign(model=model)


def seizure_rows(
    reconstruction: pd.DataFrame, latent: pd.DataFrame, contests: list[pd.DataFrame]
) -> pd.DataFrame:
    """The rows of seizure_vae.csv: each score beside the untrained network's, and the contests.

    Parameters
    ----------
    reconstruction, latent : DataFrame
    contests : list of DataFrame
        From `band_contest`.

    Returns
    -------
    DataFrame
    """
    scores = pd.concat([reconstruction, latent], ignore_index=True)
    untrained = scores[scores["model"] == "untrained"].set_index(["metric", "band"])["value"]
    scores = scores.join(untrained.rename("control"), on=["metric", "band"])
    return pd.concat([scores.assign(control_name="untrained"), *contests])
