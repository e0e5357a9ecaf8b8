"""The tables of the chapter `preprocessing`: what was read, what is to be predicted, what was lost.

They let a reader check eegdr's understanding of the files against what they know of the cohort.
"""

import numpy as np
import pandas as pd

from eegdr_lib.page.display import say, show_table, warn
from eegdr_lib.study import Study
from eegdr_lib.study.folder import channel_list

_VALUES_LISTED = 12
_SCALES = {"linear": "linear power", "db": "decibels", "log10": "logarithms to base 10"}


def _used_recordings(study: Study) -> pd.DataFrame:
    recordings = study.recordings
    return recordings[recordings["status"] == "used"].set_index("file")


def _recording_labels(study: Study) -> pd.DataFrame:
    """A row for each condition of each recording."""
    return study.labels.drop_duplicates(["recording", "condition"])


def _tally(values: pd.Series, blank: str) -> str:
    """The commonest values with their counts. An empty value is called `blank`."""
    counts = values.astype(str).replace("", blank).value_counts()
    text = ", ".join(f"{value} ({count})" for value, count in counts[:_VALUES_LISTED].items())
    if len(counts) > _VALUES_LISTED:
        text += f" and {len(counts) - _VALUES_LISTED} more"
    return text


def _facts_of_signals(study: Study) -> dict[str, str]:
    used = _used_recordings(study)
    restored = used["notes"].str.contains("restored the reference")
    references = used["reference"] + np.where(restored, ", restored", "")
    mains = used["mains_hz"].str.replace(r"0$", "0 Hz, removed", regex=True)
    return {
        "epochs": f"{study.epoch_seconds:g} s",
        "reference": _tally(references, "not stated"),
        "mains": _tally(mains, "no hum"),
    }


def _facts_of_spectra(study: Study) -> dict[str, str]:
    scale = study.epochs.attrs["settings"]["spectra_unit"]
    return {"read as": _SCALES.get(scale, scale), "power": study.power_unit}


def show_reading(study: Study) -> None:
    """Show what the files were found to hold: channels, band, conditions and the like.

    Parameters
    ----------
    study : Study
    """
    freqs, channels, labels = study.freqs, channel_list(study), _recording_labels(study)
    step = freqs[1] - freqs[0]
    facts = {
        "channels": f"{len(channels)}: " + ", ".join(channels),
        "band": f"{freqs[0]:.4g} to {freqs[-1]:.4g} Hz: {len(freqs)} bins, {step:.3g} Hz apart",
        **(_facts_of_signals(study) if study.has_signals else _facts_of_spectra(study)),
        "conditions": _tally(labels["condition"], "none named"),
        "sessions": _tally(labels.drop_duplicates("recording")["session"], "none named"),
    }
    show_table(pd.DataFrame(facts.items(), columns=["", "found (number of recordings)"]))
    if labels["condition"].nunique() > 1:
        say(
            "Each condition of a recording is scored as a recording of its own. All conditions "
            "are used, unless you choose some with `-p conditions`."
        )


def show_tasks(study: Study) -> None:
    """Show each task with its classes or its range, and warn of what is doubtful in the labels.

    Parameters
    ----------
    study : Study
    """
    recording_labels = _recording_labels(study)
    rows = []
    for name, task in study.tasks.items():
        labels = recording_labels[name]
        if task.classes:
            labelled = labels[labels.isin(task.classes)]
            counts = labelled.value_counts()
            values = ", ".join(f"{value} ({count})" for value, count in counts.items())
        else:
            labelled = labels.dropna()
            values = f"{labelled.min():g} to {labelled.max():g}"
        kind = f"{len(task.classes)} classes" if task.classes else "a number"
        rows.append((name, kind, values, len(labels) - len(labelled)))
    if rows:
        columns = ["task", "kind", "values (number of recordings)", "no label"]
        show_table(pd.DataFrame(rows, columns=columns))
    for name, reason in study.epochs.attrs["skipped_tasks"].items():
        warn("The task **{name}** is skipped: {reason}.", name=name, reason=reason)
    for note in study.epochs.attrs["notes"]:
        warn("{note}", note=note)


def show_dropped(study: Study) -> None:
    """Say how much of the cohort is used, and list the recordings with a fault or a remark.

    Parameters
    ----------
    study : Study
    """
    recordings, used = study.recordings, _used_recordings(study)
    text = "**{used} of {total} recordings** are used. "
    totals = {}
    if study.has_signals:
        totals = used.filter(regex="^epochs_|_components$").sum().to_dict()
        text += (
            "They hold {epochs_found:,.0f} epochs, of which {epochs_rejected:,.0f} were rejected "
            "and {epochs_kept:,.0f} kept. ICA removed {eye_components:.0f} eye and "
            "{heart_components:.0f} heart components. "
        )
    text += "The file `results/recordings.csv` has a row for each recording."
    say(text, used=len(used), total=len(recordings), **totals)
    if len(used) < len(recordings):
        show_table(recordings.loc[recordings["status"] == "skipped", ["file", "reason"]])
    if (used["notes"] != "").any():
        say("These were used, with a remark:")
        show_table(used.loc[used["notes"] != "", ["notes"]])


def show_checked_steps(file: str, kept: int, total: int, is_checked: bool) -> None:
    """Say what the steps that a chapter shows have made of its example.

    Parameters
    ----------
    file : str
    kept, total : int
        Numbers of epochs.
    is_checked : bool
        From `results.check_shown_steps`.
    """
    text = "These steps keep {kept} of {total} epochs of **{file}**. "
    if is_checked:
        text += "The cleaning of the cohort gives the same spectra."
    else:
        text += (
            "They cannot be checked against the cleaning of the cohort, because one of your "
            "`own_steps` gives another signal each time it runs."
        )
    (say if is_checked else warn)(text, kept=kept, total=total, file=file)


def show_rejections(compared: pd.DataFrame) -> None:
    """Show how far our AutoReject and the package's agree.

    Parameters
    ----------
    compared : DataFrame
        From `results.compare_rejection`.
    """
    if compared.empty:
        say("Nothing was compared: that takes a recording with five epochs or more.")
        return
    headings = {"ours": "we drop", "package": "the package drops", "both": "both drop"}
    show_table(compared.rename(columns=headings))
    differing = (compared["ours"] + compared["package"] - 2 * compared["both"]).sum()
    total = compared["epochs"].sum()
    say("They agree on **{same} of {total}** epochs.", same=total - differing, total=total)
