"""The computed sentences and tables of the chapter `confounds`.

A nuisance is a property of a recording, such as its mains noise, that should not predict a label.
The residual is what the measured fit leaves over of a spectrum.
"""

from itertools import groupby

import pandas as pd

from eegdr_lib.evaluation.effects import LEVEL
from eegdr_lib.page.display import _show, say, show_confounds, show_table
from eegdr_lib.page.score_sources import source_paragraphs
from eegdr_lib.page.wording import in_words
from eegdr_lib.plots.names import contrast_title, nuisance_title

_MEANINGS = {
    "high_frequency_power": "the power from 35 Hz up",
    "high_frequency_share": "the power from 35 Hz up, as a share of all power",
    "mains_noise": "the height of the 50 or 60 Hz line, before filtering",
    "amplitude": "the overall size of the signal",
    "sampling_rate": "the rate at which the file was recorded",
    "channel_set": "which channels the file has",
    "length": "how long the recording lasts",
    "epochs_rejected": "the share of epochs that were lost to artefacts",
}
_HEADINGS = {
    "task": "task",
    "nuisance": "strongest nuisance",
    "value": "its score",
    "chance": "chance",
    "best_method": "best method's score",
    "p_value": "corrected p",
}


def show_nuisances(nuisances: pd.DataFrame) -> None:
    """Show which nuisances a study's data offer, and what each is.

    Parameters
    ----------
    nuisances : DataFrame
        From `results.nuisances`.
    """
    rows = [(nuisance_title(name), _MEANINGS.get(name, "")) for name in nuisances]
    if rows:
        show_table(pd.DataFrame(rows, columns=["nuisance", "what it is"]))
    else:
        say("There are none: normalised spectra that end below 35 Hz hide them all.")


def show_strongest_nuisances(screen: pd.DataFrame) -> None:
    """Show each task's strongest nuisance, and say whether any nuisance is flagged.

    Parameters
    ----------
    screen : DataFrame
        From `results.screen_confounds`.
    """
    if screen.empty:
        say("Nothing could be screened: that takes a task and a nuisance.")
        return
    show_confounds(screen)
    if not screen["flagged"].any():
        say("No nuisance is flagged. That clears only these, as far as the cohort's size allows.")
    strongest = screen.sort_values("value", ascending=False, kind="stable").drop_duplicates("task")
    shown = strongest.sort_index().assign(nuisance=strongest["nuisance"].map(nuisance_title))
    for score in ("value", "chance", "best_method"):
        shown[score] = shown[score].map("{:z.2f}".format, na_action="ignore")
    show_table(shown[list(_HEADINGS)].rename(columns=_HEADINGS), digits=2)


def show_sources(sources: pd.DataFrame) -> None:
    """Say for each task where its score comes from.

    Parameters
    ----------
    sources : DataFrame
        From `results.source_table`.
    """
    for paragraph in source_paragraphs(sources, list(sources["task"].unique())):
        _show(paragraph)


def _frequency_ranges(freqs: pd.Series, is_marked: pd.Series) -> str:
    """Such as "4 to 6.5 and 20 Hz", or "" if none is marked."""
    ranges = []
    for marked, run in groupby(zip(freqs, is_marked), key=lambda pair: pair[1]):
        if marked:
            first, *rest = [f"{freq:.4g}" for freq, _ in run]
            ranges.append(f"{first} to {rest[-1]}" if rest else first)
    return f"{in_words(ranges, 'and')} Hz" if ranges else ""


def show_residual_differences(effects: pd.DataFrame) -> None:
    """List the frequencies at which the residuals of each contrast differ.

    Parameters
    ----------
    effects : DataFrame
        From `results.residual_effects`.
    """
    listed = []
    for (task, contrast), rows in effects.groupby(["task", "contrast"], sort=False):
        differs = rows["p_corrected"] < LEVEL
        if differs.any():
            higher = _frequency_ranges(rows["freq"], differs & (rows["effect"] > 0))
            lower = _frequency_ranges(rows["freq"], differs & (rows["effect"] < 0))
            title = contrast_title(task, contrast)
            listed.append((title, higher, lower, rows["covariates"].iloc[0] or "nothing"))
    if listed:
        headings = ["comparison", "residual is higher at", "residual is lower at", "adjusted for"]
        show_table(pd.DataFrame(listed, columns=headings))
    elif len(effects):
        say("The residuals differ at no frequency, as far as the cohort's size can show.")
