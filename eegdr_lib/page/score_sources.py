"""Says in one sentence where a task's score comes from, given the rows of sources.csv.

The measured fit splits a spectrum into three parts: the brain's parameters, the measurement's terms
and the residual. A part counts as predicting a task if it passes a permutation test, and as better
or worse than the brain's parameters if the 95% interval of their paired difference excludes zero.
No conclusion rests on comparing two scores by eye.
"""

import pandas as pd

from eegdr_lib.page.wording import in_words, sentence
from eegdr_lib.results.leaderboard import metric_title

_CHANCE_P_VALUE = 0.05 / 4  # Bonferroni's correction, for the three parts and PCA
_WORDS = {
    "brain": "the brain's parameters",
    "measurement": "the measurement's terms",
    "residual": "what the fit leaves over",
    "brain+measurement": "the brain's parameters with the measurement's terms",
    "brain+residual": "the brain's parameters with what the fit leaves over",
    "brain+measurement+residual": "all parts of the fit together",
    "pca": "PCA",
}
_OTHER_PARTS = ("measurement", "residual")
_ALL_PARTS = "brain+measurement+residual"


def _gain_text(row: pd.Series) -> str:
    low, high = row["difference_low"], row["difference_high"]
    return f"{row['difference']:.2f} (95% interval {low:.2f} to {high:.2f})"


def _with_scores(parts: list[str], rows: pd.DataFrame) -> str:
    return in_words([f"{_WORDS[part]} ({rows.at[part, 'value']:.2f})" for part in parts], "and")


def _gains(rows: pd.DataFrame) -> list[str]:
    """A clause for each part that is shown to add to the brain's parameters."""
    adds = rows["predicts"] & (rows["difference_low"] > 0)
    clauses = [
        f"adding {_WORDS[part]} raises it by {_gain_text(rows.loc[f'brain+{part}'])}"
        for part in _OTHER_PARTS
        if adds[f"brain+{part}"]
    ]
    if not clauses and adds[_ALL_PARTS]:
        both = in_words([_WORDS[part] for part in _OTHER_PARTS], "and")
        clauses.append(f"adding {both} raises it by {_gain_text(rows.loc[_ALL_PARTS])}")
    return clauses


def _template(rows: pd.DataFrame) -> str:
    """`rows` has one for each part. The fields are {task}, {metric} and {brain}, its score."""
    predicting = list(rows.index[rows["predicts"]])
    if not predicting:
        return (
            "No part of the fit, nor PCA, predicts {task} clearly better than chance, so there is "
            "no score to trace."
        )
    if gains := _gains(rows):
        opening = "**Some of what predicts {task} lies outside what the model calls brain:** "
        opening += "the {metric} of the brain's parameters is {brain:.2f}"
        if "brain" not in predicting:
            opening += ", not clearly above chance"
        return f"{opening}; {', and '.join(gains)}."
    if "brain" not in predicting:
        alone = [part for part in predicting if "+" not in part]
        return (
            "**Where the score for {task} comes from is open:** the {metric} is above chance for "
            f"{_with_scores(alone or predicting[:1], rows)} and not clearly so for the brain's "
            "parameters ({brain:.2f}), but no part is shown to add to those."
        )
    rivals = [
        part for part in _OTHER_PARTS if part in predicting and rows.at[part, "difference_high"] > 0
    ]
    if rivals:
        return (
            "**The score for {task} cannot be credited to the brain alone:** the brain's "
            "parameters predict it ({metric} {brain:.2f}), but are not shown to do better than "
            f"{_with_scores(rivals, rows)}."
        )
    largest_gain = rows["difference_high"][rows.index.str.startswith("brain+")].max()
    return (
        "**The brain's parameters carry the score for {task}** ({metric} {brain:.2f}): adding the "
        "measurement's terms or what the fit leaves over is not shown to help, and gains at most "
        f"{max(largest_gain, 0):.2f} by the 95% intervals."
    )


def source_sentence(sources: pd.DataFrame | None, task: str) -> str:
    """HTML of one sentence, or "" if sources.csv has nothing on this task."""
    if sources is None or "difference_low" not in sources:
        return ""
    is_wanted = (sources["task"].astype(str) == task) & sources["metric"].isin(["roc_auc", "r2"])
    rows = sources[is_wanted].dropna(subset="value").set_index("part")
    if set(rows.index) != set(_WORDS):  # such as an AUC where no fold tests two classes
        return ""
    rows["predicts"] = (rows["p_value"] < _CHANCE_P_VALUE) & (rows["value"] > rows["chance"])
    metric = metric_title(rows["metric"].iloc[0])
    return sentence(_template(rows), task=task, metric=metric, brain=rows.at["brain", "value"])
