"""The book's question, answered for each task: does a brain model predict it as well as PCA?

The pair that is compared is fixed before any score is seen. The verdict follows from the 95%
interval of their difference: "better", "worse", "equivalent" (within `MARGIN`) or "cannot tell".
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegdr_lib.evaluation.scores import paired_test
from eegdr_lib.methods.registry import AGE_SEX, CONSTANT
from eegdr_lib.results.comparison import screen_confounds
from eegdr_lib.results.leaderboard import MARGIN
from eegdr_lib.study import Study
from eegdr_lib.study.fold_latents import controls
from eegdr_lib.study.readouts import Readout, scored

# The first of these that was run stands for the brain models, whatever any of them scores.
BRAIN_MODELS = (
    "ctm_npe",
    "ctm_map",
    "ctm_cma",
    "ctm_lm",
    "ctm_post",
    "ctm_nn",
    "jr",
    "hopf",
    "wong_wang",
)
POWER_Z = 1.96 + 0.84  # a difference of so many standard errors is detected four times in five
CHANCE_P_VALUE = 0.05 / 2  # Bonferroni's correction, as either method of the pair may beat chance
ROLES = "model", "pca", AGE_SEX, CONSTANT  # each has a column for its score, and two for the ends
_SCORE_COLUMN_OF_SUFFIX = {"": "value", "_low": "ci_low", "_high": "ci_high"}
COLUMNS = [
    "task", "verdict", "method", "baseline", "latent_size", "level", "metric",
    "difference", "ci_low", "ci_high", "p_value", "subjects", "more_subjects",
    "above_chance", "confounds",
    *(role + suffix for role in ROLES for suffix in _SCORE_COLUMN_OF_SUFFIX),
]  # fmt: skip


def verdict_of_interval(low: float, high: float) -> str:
    """From the interval of the brain model's score minus PCA's."""
    if max(-low, high) < MARGIN:
        return "equivalent"
    if low > 0:
        return "better"
    if high < 0:
        return "worse"
    return "cannot tell"


def brain_models_first(methods: Sequence[str]) -> list[str]:
    """In the order that is fixed for the book's verdict, whatever any of them scores."""
    brain_models = [f"{stem}_{view}" for view in ("avg", "pc") for stem in BRAIN_MODELS]
    return sorted(methods, key=[*brain_models, *methods].index)


def _fixed_pair(methods: Sequence[str]) -> tuple[str, str] | None:
    """A brain model and PCA of the same view; of the averaged spectrum, if both were run on it."""
    for view in ("avg", "pc"):
        for stem in BRAIN_MODELS:
            model, pca = f"{stem}_{view}", f"pca_{view}"
            if model in methods and pca in methods:
                return model, pca
    return None


def _tested_subjects(study: Study, task: str) -> int:
    is_labelled = study.labels[task].replace("", np.nan).notna()
    is_tested = is_labelled & study.held_out.any(axis=0)
    return study.labels["subject"][is_tested].nunique()


def _more_subjects_needed(subjects: int, standard_error: float) -> int:
    """To detect a difference of `MARGIN`. Rounded to two significant digits."""
    needed = subjects * (POWER_Z * standard_error / MARGIN) ** 2
    shortfall = max(0, needed - subjects)
    return int(float(f"{shortfall:.2g}"))


def _verdict_row(
    study: Study, task: str, task_scores: pd.DataFrame, model: str, pca: str
) -> dict[str, object]:
    level = "subject" if "subject" in set(task_scores["level"]) else "recording"
    score_of = task_scores[task_scores["level"] == level].set_index("method").to_dict("index")
    test = paired_test(score_of[model], score_of[pca])
    subjects = _tested_subjects(study, task)
    row = {
        **test,
        "task": task,
        "verdict": verdict_of_interval(test["ci_low"], test["ci_high"]),
        "method": model,
        "baseline": pca,
        "latent_size": study.latents(model).sizes["feature"],
        "level": level,
        "metric": score_of[model]["metric"],
        "subjects": subjects,
        "more_subjects": _more_subjects_needed(subjects, test["error"]),
        "above_chance": min(score_of[model]["p_value"], score_of[pca]["p_value"]) < CHANCE_P_VALUE,
    }
    for role, method in zip(ROLES, [model, pca, AGE_SEX, CONSTANT]):
        score = score_of.get(method, {})  # a study may lack age and sex
        for suffix, column in _SCORE_COLUMN_OF_SUFFIX.items():
            row[role + suffix] = score.get(column, np.nan)
    return row


def verdict_table(study: Study, methods: Sequence[str]) -> pd.DataFrame:
    """A brain model against PCA, with the linear read-out; per person, for a person's label.

    Parameters
    ----------
    study : Study
    methods : list of str

    Returns
    -------
    DataFrame
        The rows of verdicts.csv. It is empty without a brain model and PCA of the same view.
    """
    pair = _fixed_pair(methods)
    if pair is None:
        return pd.DataFrame(columns=COLUMNS)
    model, pca = pair
    scores = scored(study, [model, pca, *controls(study)], Readout())
    scores = scores[scores["metric"].isin(["balanced_accuracy", "r2"])]
    flagged = screen_confounds(study).query("flagged == True")
    rows = []
    for task, task_scores in scores.groupby("task", sort=False):
        row = _verdict_row(study, task, task_scores, model, pca)
        row["confounds"] = ", ".join(flagged["nuisance"][flagged["task"] == task])
        rows.append(row)
    return pd.DataFrame(rows, columns=COLUMNS)
