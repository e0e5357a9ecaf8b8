"""Says where a companion's model beats its controls, where it loses, and where nobody can tell.

The table comes from a companion's `against_controls`. A row without an interval is never called a
win or a loss, whatever its figures are.
"""

import pandas as pd

from eegdr_lib.page.display import say, show_table, warn
from eegdr_lib.page.wording import in_words
from eegdr_lib.plots.companion_names import companion_title

_FEW_UNITS = 5  # up to here, an interval is over 40% wider than its standard error suggests
_INTERVAL_COLUMNS = ["verdict", "difference", "difference_low", "difference_high", "unit", "units"]
_NO_INTERVAL = "no interval"
_CLAUSES = {
    "wins": "**beats** every control in {count}",
    "loses": "**loses** to a control in {count}",
    "cannot tell": "may be better or worse than a control in {count}, where we **cannot tell**",
    _NO_INTERVAL: "has no verdict in {count}, where **no interval is known**",
}


def _say_verdicts(name: str, verdicts: pd.Series) -> None:
    """Such as "LFADS beats every control in 3 of 4 measures and loses to a control in 1"."""
    of_all = f" of {len(verdicts)} measures" if len(verdicts) > 1 else " measure"
    clauses: list[str] = []
    for verdict, clause in _CLAUSES.items():
        if count := (verdicts == verdict).sum():
            clauses.append(clause.format(count=count if clauses else f"{count}{of_all}"))
    say("{name} " + in_words(clauses, "and") + ".", name=name)


def _difference_text(row: pd.Series) -> str:
    """Such as "+0.06 (+0.02 to +0.1)"."""
    difference = round(row["value"] - row["control"], 12) + 0.0  # a tie is +0, not -6e-17
    if pd.isna(row["difference_low"]):
        return f"{difference:+.2g}"
    return f"{difference:+.2g} ({row['difference_low']:+.2g} to {row['difference_high']:+.2g})"


def _explain_intervals(rows: pd.DataFrame) -> None:
    samples = rows[["units", "unit"]].drop_duplicates().itertuples(index=False)
    counted = " or ".join(f"{count:.0f} held-out {unit}s" for count, unit in samples)
    text = (
        "Each row names the control that decides it. The intervals are taken over {counted}, for "
        "the models as they were trained here. One that includes zero gives no verdict, and does "
        "not show that the two are equal."
    )
    if rows["units"].min() <= _FEW_UNITS:
        text += " With so few, only a difference that is much the same in each can show."
    say(text, counted=counted)


def show_contest(name: str, table: pd.DataFrame, explain: bool = True) -> None:
    """Say where a model beats its controls, where it loses, and where we cannot tell.

    Parameters
    ----------
    name : str
    table : DataFrame
        From a companion's `against_controls`.
    explain : bool
        Whether to say how to read the table, which a page with several needs only once.
    """
    if table.empty:
        return
    # A table of an earlier release has no intervals.
    table = table.reindex(columns=table.columns.union(_INTERVAL_COLUMNS)).reset_index(drop=True)
    has_interval = table["difference_low"].notna()
    verdicts = table["verdict"].astype(object).where(has_interval, _NO_INTERVAL)
    _say_verdicts(name, verdicts)
    columns = {
        "measure": table["metric"].map(companion_title),
        "verdict": verdicts,
        "score": table["value"],
        "control": table["control_name"].map(companion_title),
        "its score": table["control"],
        "difference (95% interval)": table.apply(_difference_text, axis=1),
        "code name": table["metric"],
    }
    show_table(pd.DataFrame(columns))
    if explain and has_interval.any():
        _explain_intervals(table[has_interval])
    if explain and table.loc[~has_interval, "units"].notna().any():
        say("An interval needs more held-out subjects, and at least two with each class or state.")


def warn_of_unknown_people() -> None:
    """Say why a contest on files that name no subject has no intervals, and what to do."""
    warn(
        "Files may share a person, so they give no interval for a win or a loss. To get one, name "
        "each file's person in a column `subject` of `labels.csv`."
    )


def show_measures(table: pd.DataFrame, digits: int = 3) -> None:
    """Show a companion's table with names for people on its rows and columns.

    Parameters
    ----------
    table : DataFrame
        Its index and its headings are measures, models, controls or bands.
    digits : int
        Significant ones.
    """
    shown = table.rename(index=companion_title, columns=companion_title).rename_axis(columns=None)
    if table.index.name == "metric":
        shown = shown.rename_axis("measure").assign(**{"code name": table.index.to_numpy()})
    show_table(shown, digits)
