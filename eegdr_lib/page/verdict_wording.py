"""The book's answer in words: does the brain model predict each task as well as PCA?

Each function takes rows of verdicts.csv, one for each task, and gives HTML. What holds for several
tasks is said once, and their numbers stand in one table.
"""

import pandas as pd

from eegdr_lib.methods.registry import AGE_SEX
from eegdr_lib.page.table_markup import table_html
from eegdr_lib.page.wording import in_words, sentence, some_in_words
from eegdr_lib.plots.names import method_title, nuisance_title
from eegdr_lib.results.leaderboard import MARGIN, merged_verdicts, metric_title

_VERDICTS = {
    "better": "For {tasks}, the brain model is **better** than PCA.",
    "worse": "For {tasks}, the brain model is **worse** than PCA.",
    "equivalent": "For {tasks}, the brain model and PCA are **equivalent within {margin}**.",
    "cannot tell": (
        "For {tasks}, this cohort **cannot tell**: the brain model is not distinguishable from "
        "PCA, nor shown to equal it."
    ),
}


def _tasks_in_words(chosen: pd.DataFrame, verdicts: pd.DataFrame, conjunction: str = "and") -> str:
    if len(chosen) == len(verdicts) > 2:
        return f"all {len(chosen)} tasks" if conjunction == "and" else "any task"
    return some_in_words(list(chosen["task"]), conjunction=conjunction)


def verdict_sentences(verdicts: pd.DataFrame) -> str:
    """One sentence for each verdict that occurs, and one on the tasks that nothing predicts."""
    parts = []
    for verdict, template in _VERDICTS.items():
        rows = verdicts[verdicts["verdict"] == verdict]
        if len(rows):
            parts.append(sentence(template, tasks=_tasks_in_words(rows, verdicts), margin=MARGIN))
    at_chance = verdicts[~verdicts["above_chance"].astype(bool)]
    if len(at_chance):
        template = "Neither clearly beats a constant guess for {tasks}."
        parts.append(sentence(template, tasks=_tasks_in_words(at_chance, verdicts, "or")))
    return "".join(parts)


def compared_pair_sentence(verdicts: pd.DataFrame) -> str:
    first = verdicts.iloc[0]
    template = (
        "The comparison was fixed before any score was seen: {latent_size} numbers of "
        "*{model_title}* ({method}) against *{baseline_title}* ({baseline}), with the linear "
        "read-out, on held-out people. Intervals are 95%, for each task alone."
    )
    titles = {
        "model_title": method_title(first["method"]),
        "baseline_title": method_title(first["baseline"]),
    }
    return sentence(template, **first, **titles)


def sample_size_sentence(verdicts: pd.DataFrame) -> str:
    too_small = verdicts[verdicts["more_subjects"] > 0]

    def span(counts: pd.Series) -> str:
        ends = dict.fromkeys([counts.min(), counts.max()])
        return " to ".join(f"{count:,.0f}" for count in ends)

    if too_small.empty:
        template = "The {people} people tested are enough to see a difference of {margin} from PCA."
        return sentence(template, people=span(verdicts["subjects"]), margin=MARGIN)
    template = "**Too few people.** To see a difference of {margin} from PCA"
    if len(too_small) < len(verdicts):
        template += " for {tasks}"
    template += " would take about {more} more than the {people} tested"
    template += ", depending on the task." if too_small["more_subjects"].nunique() > 1 else "."
    return sentence(
        template,
        margin=MARGIN,
        tasks=_tasks_in_words(too_small, verdicts),
        more=span(too_small["more_subjects"]),
        people=span(too_small["subjects"]),
    )


def flag_sentences(verdicts: pd.DataFrame) -> list[str]:
    """One for each set of nuisances that is flagged; none if there is none."""
    flagged = verdicts[verdicts["confounds"].fillna("") != ""]
    template = (
        "**The scores for {tasks} may reflect the recording, not the brain.** Much of them can be "
        "had from {nuisances} alone."
    )
    sentences = []
    for names, rows in flagged.groupby("confounds", sort=False):
        nuisances = in_words([f"the {nuisance_title(name)}" for name in names.split(", ")], "or")
        tasks = _tasks_in_words(rows, verdicts)
        sentences.append(sentence(template, tasks=tasks, nuisances=nuisances))
    return sentences


def verdict_numbers(verdicts: pd.DataFrame, control: str | None = None) -> str:
    """A table with a row for each task. `control` is what to call the control `age_sex`."""
    merged = merged_verdicts(verdicts)

    def with_ends(value: str, low: str, high: str, form: str = "z.2f") -> list[str]:
        rows = merged[[value, low, high]].astype(float).to_numpy()
        return [f"{x:{form}} ({a:{form}} to {b:{form}})" if pd.notna(x) else "" for x, a, b in rows]

    units = merged["level"].replace("subject", "person")
    columns = {
        "task": merged["task"],
        "score": merged["metric"].map(metric_title) + " per " + units,
        "brain model": with_ends("model", "model_low", "model_high"),
        "PCA": with_ends("pca", "pca_low", "pca_high"),
        "difference": with_ends("difference", "ci_low", "ci_high", "+z.2f"),
        "constant guess": merged["constant"].map("{:z.2f}".format),
    }
    if merged[AGE_SEX].notna().any():
        columns[control or method_title(AGE_SEX)] = with_ends(
            AGE_SEX, "age_sex_low", "age_sex_high"
        )
    columns["people tested"] = merged["subjects"]
    columns["more needed"] = merged["more_subjects"].map("{:,.0f}".format)
    return table_html(pd.DataFrame(columns))
