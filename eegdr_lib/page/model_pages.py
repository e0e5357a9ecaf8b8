"""The tables and sentences of the chapters that present a brain model, and of that on speed."""

import pandas as pd

from eegdr_lib.data.tasks import portions
from eegdr_lib.models.brain_model import BrainModel
from eegdr_lib.page.display import say, show_table, warn
from eegdr_lib.plots.parameter_names import parameter_words
from eegdr_lib.plots.racing import race_title
from eegdr_lib.study import Study

_LISTED_RECORDINGS = 8
_RACE_HEADINGS = {
    "ratio": "times as fast",
    "ours_per_s": "our spectra per second",
    "baseline_per_s": "the baseline's",
    "ours_r2": "our R²",
    "baseline_r2": "the baseline's R²",
    "case": "code name",
}


def show_model_parameters(model: BrainModel) -> None:
    """Show a table of a model's parameters, with their names, symbols, bounds and meanings.

    Parameters
    ----------
    model : BrainModel
    """
    rows = [
        (parameter_words(model, symbol), meaning, symbol, low, high, unit)
        for symbol, low, high, unit, meaning in model.parameters
    ]
    show_table(pd.DataFrame(rows, columns=["parameter", "meaning", "symbol", "from", "to", "unit"]))


def show_low_passed(study: Study, filtered: pd.DataFrame) -> None:
    """Say which recordings seem low-passed inside the band, and list them with their labels.

    Parameters
    ----------
    study : Study
    filtered : DataFrame
        Those rows of `results.recording_terms`.
    """
    labels = study.labels.groupby(portions(study.labels)).first()
    if len(filtered):
        warn(
            "**{n} of {total} recordings seem low-passed in the band**, at a median of "
            "{corner:.0f} Hz.",
            n=len(filtered),
            total=len(labels),
            corner=filtered["corner"].median(),
        )
        table = labels.loc[filtered.index, list(study.tasks)]
        table.insert(0, "recording", filtered.index)
        table.insert(1, "low-pass corner (Hz)", filtered["corner"])
        table.insert(2, "low-pass order", filtered["order"])
        table = table.reset_index(drop=True)
        show_table(table, max_rows=_LISTED_RECORDINGS, labels=list(study.tasks))
    else:
        say("No fit shows a steep low-pass inside the band.")
    for note in study.epochs.attrs.get("notes", []):
        if "states a low-pass" in note:
            warn("{note}", note=note)


def show_race(table: pd.DataFrame) -> None:
    """Show the speed and the R² of each fit beside those of its baseline.

    Parameters
    ----------
    table : DataFrame
        From `evaluation.race`.
    """
    shown = table[list(_RACE_HEADINGS)].rename(columns=_RACE_HEADINGS)
    shown.insert(0, "race", table["case"].map(race_title))
    show_table(shown)
