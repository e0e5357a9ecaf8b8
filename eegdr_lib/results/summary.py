"""The computed part of the book's opening page."""

import pandas as pd

from eegdr_lib.plots.page import cohort_sentence, sentence, table_html
from eegdr_lib.results.cache import published
from eegdr_lib.results.leaderboard import leaderboard
from eegdr_lib.study import Study

FEW_SUBJECTS = 100


def confound_warnings(confounds: pd.DataFrame) -> list[tuple[str, dict[str, object]]]:
    """A template and its values for each task that has a flagged nuisance."""
    template = (
        "**Scores for {task} may reflect the recording, not the brain.** These predict it alone: "
        "{names}. The strongest scores {value:.2f}, where the best method scores {best:.2f}."
    )
    flagged = confounds[confounds["flagged"].astype(bool)]
    return [
        (
            template,
            {
                "task": task,
                "names": ", ".join(rows["nuisance"]).replace("_", " "),
                "value": rows["value"].max(),
                "best": rows["best_method"].iloc[0],
            },
        )
        for task, rows in flagged.groupby("task", sort=False)
    ]


def _caveats(study: Study, scores: pd.DataFrame) -> list[str]:
    evaluated = study.labels["subject"][study.held_out.any(axis=0)].nunique()
    caveats = ["The top row was picked after the fact, so its score is a little too good."]
    if evaluated < FEW_SUBJECTS:
        caveats.append("Only {n} subjects were evaluated: read the intervals, not the order.")
    accuracies = scores[scores["metric"] == "balanced_accuracy"]
    if (accuracies["ci_high"] < accuracies["chance"]).any():
        caveats.append("Scores below chance are common when a class has few subjects.")
    if study.settings.profile == "quick":
        caveats.append("The quick profile trains networks briefly, which understates them.")
    return [sentence(" ".join(caveats), n=evaluated)]


def _parts(study: Study) -> list[str]:
    if not (study.path / "epochs.zarr").exists():
        return [sentence("No cohort has been preprocessed in this study.")]
    parts, scores = [cohort_sentence(study)], published(study, "scores")
    if scores is None or scores.empty:
        return [*parts, sentence("There are no scores: no task, or no results chapter was run.")]
    readout = scores["readout"].iloc[0]
    lead = "Held-out scores per recording with the {readout} read-out, and 95% intervals:"
    parts += [
        sentence(lead, readout=readout),
        table_html(leaderboard(scores, "recording", readout)),
    ]
    confounds = published(study, "confounds")
    for template, values in [] if confounds is None else confound_warnings(confounds):
        parts.append(f'<div class="eegdr-warning">{sentence(template, **values)}</div>')
    return parts + _caveats(study, scores)


def summary_html(study: Study) -> str:
    return f'<div class="eegdr tex2jax_ignore mathjax_ignore">{"".join(_parts(study))}</div>\n'
