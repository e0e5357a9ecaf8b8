"""Shows the figures, tables and conclusions of a comparison's three chapters."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import pandas as pd

from eegdr_lib.core.errors import require_choice
from eegdr_lib.evaluation.replicating import POOLED, TOO_FEW
from eegdr_lib.methods.registry import CONSTANT
from eegdr_lib.page import across_studies
from eegdr_lib.page.across_studies import method_in_words, without_refused
from eegdr_lib.page.display import _show, say, show_table, warn
from eegdr_lib.page.wording import in_words
from eegdr_lib.plots.forests import pooled_forest, replication_forest, transfer_scores
from eegdr_lib.plots.names import class_title, contrast_title, method_title
from eegdr_lib.results.leaderboard import metric_title
from eegdr_lib.results.shared_tasks import OTHERS
from eegdr_lib.results.transfer import EVERYONE, main_routes
from eegdr_lib.study import Study

_MAX_CONTRASTS = 8
_TARGETS_PER_FIGURE = 4
_SHOWN_METRICS = ["roc_auc", "balanced_accuracy", "r2"]
_STATEMENTS: dict[str, Callable[[pd.DataFrame], list[str]]] = {
    "replication": across_studies.replication_statements,
    "transfer": across_studies.transfer_statements,
    "site_scores": across_studies.site_statements,
    "pooled": across_studies.pooled_statements,
}


def _value_and_interval(value: float, low: float, high: float, form: str = ".2f") -> str:
    return f"{value:{form}} ({low:{form}} to {high:{form}})"


def _score_texts(scores: pd.DataFrame) -> list[str]:
    return list(map(_value_and_interval, scores["value"], scores["ci_low"], scores["ci_high"]))


def _pivoted(rows: pd.DataFrame, index: list[str], headings: pd.Series) -> pd.DataFrame:
    """Scores with their intervals, in the order in which they come."""
    rows = rows.assign(heading=headings, text=_score_texts(rows))
    table = rows.pivot_table("text", index, "heading", aggfunc="first", sort=False)
    return table.rename_axis(columns=None)


def show_refusals(study: Study, of_training: bool = True) -> None:
    """Say which tasks of a comparison cannot be compared, and why.

    Parameters
    ----------
    study : Study
    of_training : bool
        Whether to say too which studies are not joined to train a read-out.
    """
    for statement in across_studies.refusal_statements(study, of_training):
        _show(statement, "eegdr-warning")


def _who_was_compared(rows: pd.DataFrame) -> str:
    studies = rows[rows["study"] != POOLED].drop_duplicates("study")
    parts = []
    for row in studies.itertuples():
        adjusted = f"adjusted for {row.covariates}" if row.covariates else "unadjusted"
        within = ", compared with themselves" if row.model == "paired" else ""
        parts.append(f"{row.study} ({row.people} people{within}; {adjusted})")
    return in_words(parts, "and")


def _pooled_effects(rows: pd.DataFrame) -> pd.DataFrame:
    """Those that have a verdict other than "too few people"."""
    pooled = rows[rows["study"] == POOLED]
    pooled = pooled[pooled["verdict"] != TOO_FEW]
    pooled = pooled[(pooled["kind"] != "brain") | (pooled["interpret"] != "no")]
    in_seconds = pooled["unit"] == "s"
    sizes = pooled[["effect", "ci_low", "ci_high"]].mul(
        in_seconds.map({True: 1000, False: 1}), axis=0
    )
    # A difference in dB has no reference level.
    units = pooled["unit"].mask(in_seconds, "ms").replace(r"^dB re .*", "dB", regex=True)
    effects = sizes.assign(unit=units).itertuples(index=False)
    columns = {
        "quantity": pooled["quantity"],
        "pooled effect (95% interval)": [
            f"{_value_and_interval(effect, low, high, '+.3g')} {unit}"
            for effect, low, high, unit in effects
        ],
        "corrected p": pooled["p_corrected"].map("{:.2g}".format),
        "heterogeneity": pooled["heterogeneity"].map("{:.0%}".format),
    }
    return pd.DataFrame(columns)


def show_replication(replication: pd.DataFrame) -> None:
    """Show a forest plot for each contrast, and the sizes of the effects that it settles.

    Parameters
    ----------
    replication : DataFrame
        From `results.replication_table`.
    """
    contrasts = list(replication.groupby(["task", "contrast"], sort=False))
    if not contrasts:
        say("No effect can be estimated in two studies.")
    for (task, contrast), rows in contrasts[:_MAX_CONTRASTS]:
        say("### {title}", title=contrast_title(task, contrast))
        method = method_in_words(rows["method"].iloc[0])
        say("In {studies}, by {method}.", studies=_who_was_compared(rows), method=method)
        replication_forest(rows, rows["quantity"].unique())
        plt.show()
        if len(settled := _pooled_effects(rows)):
            show_table(settled)
    if len(contrasts) > _MAX_CONTRASTS:
        say("`replication.csv` has {count} more contrasts.", count=len(contrasts) - _MAX_CONTRASTS)


def show_transfer(transfer: pd.DataFrame) -> None:
    """Show each task's scores as a figure; with over two studies, also those of every pair.

    Parameters
    ----------
    transfer : DataFrame
        From `results.transfer_table`.
    """
    for task, rows in transfer.groupby("task", sort=False):
        say("### Task {task}", task=task)
        tested = rows[rows["source"] == rows["target"]].drop_duplicates("target")
        studies = []
        for row in tested.itertuples():
            classes = [class_title(task, name) for name in row.classes.split(", ") if name]
            listing = f": {in_words(classes, 'or')}" if classes else ""
            studies.append(f"{row.target} ({row.people} people{listing})")
        say("In {studies}.", studies=in_words(studies, "and"))
        routes = rows[(rows["source"] != rows["target"])].drop_duplicates(["source", "target"])
        for start in range(0, len(tested), _TARGETS_PER_FIGURE):
            targets = tested["target"].iloc[start : start + _TARGETS_PER_FIGURE]
            transfer_scores(rows[rows["target"].isin(targets)])
            plt.show()
        if (routes["source"] != OTHERS).sum() > len(tested):
            pairs = rows[rows["metric"].isin(["roc_auc", "r2"]) & (rows["method"] != CONSTANT)]
            table = pairs.pivot_table("value", ["source", "target"], "method", sort=False)
            say("The {metric} of every pair:", metric=metric_title(pairs["metric"].iloc[0]))
            show_table(table.round(2), max_rows=len(table))


def show_adapted(transfer: pd.DataFrame, adapted: pd.DataFrame) -> None:
    """Show the balanced accuracy or R² without and with standardising each study by itself.

    Parameters
    ----------
    transfer, adapted : DataFrame
        From `results.transfer_table` and `results.adapted_transfer_table`.
    """
    if adapted.empty or (transfer := without_refused(transfer)).empty:
        say("There is no transfer to adapt.")
        return
    keys = ["task", "source", "target", "method", "metric"]
    both = main_routes(transfer).merge(adapted, on=keys, suffixes=("", "_adapted"))
    both = both[both["metric"].isin(["balanced_accuracy", "r2"])]
    changes = both["value"].map("{:.2f} → ".format) + both["value_adapted"].map("{:.2f}".format)
    routes = both["source"] + " to " + both["target"]
    both = both.assign(change=changes, route=routes)
    for task, rows in both.groupby("task", sort=False):
        template = "**{task}:** {metric} as trained → when standardised on the tested study."
        say(template, task=task, metric=metric_title(rows["metric"].iloc[0]))
        table = rows.pivot_table("change", "method", "route", aggfunc="first", sort=False)
        show_table(table.rename_axis(columns=None))


def show_site_scores(site_scores: pd.DataFrame) -> None:
    """Show how well each method tells the studies apart, and among whom.

    Parameters
    ----------
    site_scores : DataFrame
        From `results.site_scores`.
    """
    if site_scores.empty:
        say("Fewer than two studies have enough controls to be told apart.")
        return
    among = site_scores["among"].iloc[0]
    say("These people were taken from {among}.", among=among)
    if f": {EVERYONE} (" in among:
        warn(
            "Where a study has no class that is named like a control, everyone is taken, and a "
            "difference may be the patients'. Name the controls' classes in `controls`."
        )
    shown = site_scores[site_scores["metric"].isin(_SHOWN_METRICS)]
    shown = shown.sort_values("metric", key=lambda names: names != "roc_auc", kind="stable")
    table = _pivoted(shown, ["method"], shown["metric"].map(metric_title))
    show_table(table)


def _paired_scores(rows: pd.DataFrame) -> pd.DataFrame:
    """The two scores come early, so that a phone shows them."""
    pairs = map("{:.2f} / {:.2f}".format, rows["score"], rows["baseline_score"])
    heading = " / ".join(map(method_title, rows[["method", "baseline"]].iloc[0]))
    columns = {
        "study: task": rows["study"] + ": " + rows["task"],
        heading: list(pairs),
        "chance": rows["chance"].map("{:.2f}".format),
        "metric": rows["metric"],
    }
    return pd.DataFrame(columns)


def show_pooled(pooled: pd.DataFrame, part: str = "first") -> None:
    """Show the first method's forest plot with its scores, or every method's pooled difference.

    Parameters
    ----------
    pooled : DataFrame
        From `results.pooled_table`.
    part : {"first", "all"}
    """
    require_choice("part", part, ["first", "all"])
    if pooled.empty:
        say("No study has a task, or there is no method besides the baseline.")
    elif part == "first":
        pooled_forest(pooled)
        plt.show()
        first = pooled[(pooled["method"] == pooled["method"].iloc[0]) & pooled["score"].notna()]
        for setting, rows in first.groupby("setting", sort=False):
            say("The scores {setting} studies:", setting=setting)
            show_table(_paired_scores(rows), max_rows=len(rows))
    elif pooled.loc[pooled["study"] == POOLED, "method"].nunique() > 1:
        pooled_forest(pooled, by_method=True)
        plt.show()
    else:
        say("No other method is pooled.")


def show_conclusions(**tables: pd.DataFrame) -> None:
    """Say in sentences what a comparison's tables show.

    Parameters
    ----------
    **tables : DataFrame
        Any of `replication`, `transfer`, `site_scores` and `pooled`.
    """
    statements = []
    for name, table in tables.items():
        require_choice("table", name, _STATEMENTS)
        statements += _STATEMENTS[name](table) if len(table) else []
    for statement in statements:
        _show(statement)
    if not statements:
        say("These studies give this chapter nothing to compare.")
