"""Says in one sentence where a task's score comes from, given the rows of sources.csv.

The measured fit splits a spectrum into three parts: the brain's parameters, the measurement's terms
and the residual. A part counts as predicting a task if it passes a permutation test, and as better
or worse than the brain's parameters if the 95% interval of their paired difference excludes zero.
No conclusion rests on comparing two scores by eye.
"""

import pandas as pd

from eegdr_lib.page.wording import in_words, sentence
from eegdr_lib.plots.names import method_title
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
_NO_SCORE = (
    "No part of the fit, nor PCA, predicts {task} clearly better than chance, so there is no score "
    "to trace."
)
_OTHER_PARTS = ("measurement", "residual")
_ALL_PARTS = "brain+measurement+residual"


def _difference_text(row: pd.Series) -> str:
    """By how much a part's score exceeds the brain's."""
    ends = row["difference_low"], row["difference_high"]
    # An end that is near zero decides the conclusion, and must not read as zero.
    low, high = (f"{end:.3f}" if abs(end) < 0.005 else f"{end:.2f}" for end in ends)
    return f"{row['difference']:z.2f} (95% interval {low} to {high})"


def _with_scores(parts: list[str], rows: pd.DataFrame) -> str:
    return in_words([f"{_WORDS[part]} ({rows.at[part, 'value']:.2f})" for part in parts], "and")


def _gains(rows: pd.DataFrame) -> list[str]:
    """A clause for each part that is shown to add to the brain's parameters, or to beat them."""
    is_better = rows["predicts"] & (rows["difference_low"] > 0)
    clauses = []
    for part in _OTHER_PARTS:
        if is_better[f"brain+{part}"]:
            gain = _difference_text(rows.loc[f"brain+{part}"])
            clauses.append(f"adding {_WORDS[part]} raises that by {gain}")
        elif is_better[part]:
            gain = _difference_text(rows.loc[part])
            clauses.append(f"taking {_WORDS[part]} instead raises that by {gain}")
    if not clauses and is_better[_ALL_PARTS]:
        gain = _difference_text(rows.loc[_ALL_PARTS])
        clauses.append(f"adding the rest of the spectrum raises that by {gain}")
    return clauses


def _template(rows: pd.DataFrame) -> str:
    """`rows` has one for each part. {task}, and {brain} for the brain's score, are left open."""
    predicting = list(rows.index[rows["predicts"]])
    if not predicting:
        return _NO_SCORE
    brain = "{brain}" if "brain" in predicting else "{brain}, not clearly above chance"
    if gains := _gains(rows):
        opening = "**Some of what predicts {task} lies outside what the model calls brain:**"
        return f"{opening} {brain}; {', and '.join(gains)}."

    other_parts = [part for part in _OTHER_PARTS if part in predicting]
    if rows.at["pca", "predicts"] and rows.at["pca", "difference_low"] > 0:
        also = f", and {_with_scores(other_parts, rows)} can predict it too" if other_parts else ""
        return (
            f"**PCA's lead for {{task}} lies outside what the model calls brain:** {brain}; PCA "
            f"beats them by {_difference_text(rows.loc['pca'])}{also}."
        )
    if "brain" not in predicting:
        alone = [part for part in predicting if "+" not in part]
        return (
            f"**Where the score for {{task}} comes from is open:** {brain}; "
            f"{_with_scores(alone or predicting[:1], rows)} can predict it, but no part is shown "
            "to add to the brain's score."
        )
    if rivals := [part for part in other_parts if rows.at[part, "difference_high"] > 0]:
        opening = "No other part of the spectrum is shown to add to the brain's score for {task}"
        if rows.loc[rivals, "difference"].max() >= 0:
            opening = "The score for {task} may not be the brain's alone"
        change = _difference_text(rows.loc["+".join(["brain", *rivals])])
        return (
            f"**{opening}:** {brain}; {_with_scores(rivals, rows)} may do as well, but joining "
            f"them changes the score by {change}."
        )
    change = _difference_text(rows.loc[_ALL_PARTS])
    return (
        f"**The brain's parameters carry the score for {{task}}:** {brain}, and adding the "
        f"measurement's terms and what the fit leaves over changes that by {change}."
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
    _, _, estimator = method_title(rows["estimator"].iloc[0]).rpartition(", ")
    score = rows.at["brain", "value"]
    brain = f"the {estimator}'s brain parameters reach an {metric} of {score:.2f}"
    return sentence(_template(rows), task=task, brain=brain)


def source_paragraphs(sources: pd.DataFrame, tasks: list[str]) -> list[str]:
    """A sentence for each task that has a score, and then one for all that have none."""
    sentences = {task: source_sentence(sources, task) for task in tasks}
    unscored = [task for task in tasks if sentences[task] == sentence(_NO_SCORE, task=task)]
    paragraphs = [text for task, text in sentences.items() if text and task not in unscored]
    if unscored:
        paragraphs.append(sentence(_NO_SCORE, task=in_words(unscored, "or")))
    return paragraphs
