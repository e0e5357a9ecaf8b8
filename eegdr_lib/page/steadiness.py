"""The sentences and tables of the chapter `robustness`, from `results.robustness_table`."""

from collections.abc import Sequence

import pandas as pd

from eegdr_lib.page.display import say, show_table, warn
from eegdr_lib.page.wording import in_words
from eegdr_lib.plots.names import method_title
from eegdr_lib.plots.shifts import disturbance_title
from eegdr_lib.results.worked_fold import example_method
from eegdr_lib.study import Study

_BASELINE = "pca_avg"


def _disturbed_rows(table: pd.DataFrame) -> pd.DataFrame:
    """With a `title`, such as "low-pass 30 Hz"."""
    rows = table[table["disturbance"] != "none"]
    cases = zip(rows["disturbance"], rows["strength"])
    return rows.assign(title=[disturbance_title(kind, [strength]) for kind, strength in cases])


def show_undisturbed(study: Study, methods: Sequence[str]) -> None:
    """Warn of the methods of the averaged spectrum that are not disturbed.

    Parameters
    ----------
    study : Study
    methods : list of str
        From `results.methods_to_disturb`.
    """
    left_out = [name for name in study.methods("small") if name not in methods]
    if left_out:
        warn("Not in `own_methods`, and so left out: {names}.", names=", ".join(left_out))
    if not methods:
        warn("The study has no method of the averaged spectrum to disturb.")


def _worst_loss(rows: pd.DataFrame) -> str:
    """Such as "0.78 → 0.55, noise 8 µV", from the rows of one method and task."""
    worst = rows.loc[rows["score_drop"].idxmax()]
    undisturbed = f"{worst['score'] + worst['score_drop']:z.2f}"
    disturbed = f"{worst['score']:z.2f}"
    if worst["score_drop"] <= 0 or disturbed == undisturbed:
        return f"{undisturbed}, no loss"
    return f"{undisturbed} → {disturbed}, {worst['title']}"


def show_losses(study: Study, table: pd.DataFrame) -> None:
    """Show each undisturbed score, the lowest disturbed one, and the disturbance that gave it.

    Parameters
    ----------
    study : Study
    table : DataFrame
        From `results.robustness_table`.
    """
    rows = _disturbed_rows(table).dropna(subset="score_drop")
    if rows.empty:
        say("Nothing is scored: that takes a method, a task and a disturbance.")
        return
    columns = {}
    for task, task_rows in rows.groupby("task", sort=False):
        classes = study.tasks[task].classes
        chance = 1 / len(classes) if classes else 0
        columns[f"{task} (chance is {chance:.2g})"] = {
            method: _worst_loss(method_rows)
            for method, method_rows in task_rows.groupby("method", sort=False)
        }
    show_table(pd.DataFrame(columns).rename_axis("method"))


def show_steadiest(table: pd.DataFrame) -> None:
    """Say under which disturbances the brain model moves less than PCA, and under which more.

    Parameters
    ----------
    table : DataFrame
        From `results.robustness_table`. Each disturbance counts at its last strength.
    """
    rows = _disturbed_rows(table).drop_duplicates(["method", "disturbance"], keep="last")
    if rows.empty:
        say("Nothing was disturbed.")
        return
    shifts = rows.pivot_table("shift", "title", "method", sort=False).round(2)
    method = example_method(list(shifts))
    if _BASELINE not in shifts or method == _BASELINE:
        say(
            "The latents of **{method}** move furthest under {title} ({shift:.2f}).",
            method=method_title(method),
            title=shifts[method].idxmax(),
            shift=shifts[method].max(),
        )
        return
    excess = shifts[method] - shifts[_BASELINE]
    outcomes = {"less than": excess < 0, "more than": excess > 0, "as far as": excess == 0}
    sentences = []
    for outcome, applies in outcomes.items():
        cases = [
            f"{title} ({row[method]:.2f} against {row[_BASELINE]:.2f})"
            for title, row in shifts[applies].iterrows()
        ]
        if cases:
            sentences.append(f"They move {outcome} PCA's under {in_words(cases, 'and')}.")
    say(
        "Take the latents of **{method}**, at each disturbance's last strength. {sentences}",
        method=method_title(method),
        sentences=" ".join(sentences),
    )
