"""The sentences of a study's first page, as HTML: who was studied, what differs, and the doubts.

They must fit on one screen with two figures, so each list is cut short where a study has many
tasks. They count people and quote published tables, and compute no result.
"""

import pandas as pd

from eegdr_lib.data.missing_values import DOUBT
from eegdr_lib.data.tasks import COVARIATES, Task
from eegdr_lib.methods.registry import AGE_SEX
from eegdr_lib.page.finding_wording import (
    IN_THE_SPECTRUM,
    ONLY_A_MODEL,
    changes_in_words,
    difference_sentence,
    measurement_cautions,
    spectral_changes,
)
from eegdr_lib.page.verdict_wording import flag_sentences, sample_size_sentence
from eegdr_lib.page.wording import (
    CONFOUNDED,
    flagged_tasks,
    in_words,
    message_html,
    sentence,
    some_in_words,
)
from eegdr_lib.plots.names import class_title, method_title
from eegdr_lib.results.interpretation import distinct_tasks, findings, main_task
from eegdr_lib.results.leaderboard import MARGIN
from eegdr_lib.study import Study
from eegdr_lib.study.latent_tables import all_labels

_MAX_TASKS_DESCRIBED = 5
_MAX_CLASSES_COUNTED = 6
_MAX_FINDINGS = 3


def control_title(study: Study) -> str:
    """What the control `age_sex` knows in this study, such as "age alone"."""
    known = [name for name in COVARIATES if name in all_labels(study)]
    return f"{in_words(known, 'and')} alone" if known else method_title(AGE_SEX)


def _ages_by_person(labels: pd.DataFrame) -> pd.Series:
    """Empty unless the label `age` is a number."""
    if "age" not in labels or not pd.api.types.is_numeric_dtype(labels["age"]):
        return pd.Series(dtype=float)
    return labels.groupby("subject")["age"].mean().dropna()


def _age_text(age: float) -> str:
    """Whole years, but with a decimal for a young child."""
    return f"{age:.0f}" if age >= 10 else f"{age:.2g}"


def _describe_task(labels: pd.DataFrame, task: Task, with_ages: bool) -> str:
    """Such as "12 ill and 10 well", or "4 to 30" for a number."""
    values = labels[task.name]
    if not task.classes:
        return f"from {values.min():g} to {values.max():g}"
    members = {name: labels[values == name] for name in task.classes}
    sizes = {name: rows["subject"].nunique() for name, rows in members.items()}
    people = labels["subject"][values.isin(task.classes)].nunique()
    if set(sizes.values()) == {people}:
        titles = [class_title(task.name, name) for name in task.classes]
        return f"{some_in_words(titles, _MAX_CLASSES_COUNTED)}, each in the same {people:,} people"
    counts = []
    for name, rows in members.items():
        ages = _ages_by_person(rows)
        age = f", median age {_age_text(ages.median())}" if with_ages and len(ages) else ""
        counts.append(f"{class_title(task.name, name)} ({sizes[name]:,}{age})")
    overlap = ", with some people in several" if sum(sizes.values()) > people else ""
    return some_in_words(counts, _MAX_CLASSES_COUNTED) + overlap


def _partition(labels: pd.DataFrame, task: Task) -> bytes:
    """Equal for two tasks that split the epochs alike, whatever they call the classes."""
    values = labels[task.name]
    if not task.classes:
        return values.to_numpy(float).tobytes()
    return pd.factorize(values.where(values.isin(task.classes)))[0].tobytes()


def who_was_studied(study: Study) -> str:
    labels = all_labels(study)
    ages = _ages_by_person(labels)
    is_simulated = study.epochs.attrs["simulated"]
    template = "**{people:,} simulated people**" if is_simulated else "**{people:,} people**"
    values: dict[str, object] = {"people": labels["subject"].nunique()}
    if len(ages):
        template += ", aged {min} to {max} (median {median})"
        values |= dict(ages.agg(["min", "max", "median"]).map(_age_text))
    template += "."

    main = main_task(study)
    tasks = [task for task in study.tasks.values() if task.name != "age" or ages.empty]
    alike: dict[bytes, list[Task]] = {}
    for task in sorted(tasks, key=lambda task: task != main):
        alike.setdefault(_partition(labels, task), []).append(task)
    for number, (task, *twins) in enumerate(list(alike.values())[:_MAX_TASKS_DESCRIBED]):
        template += f" By *{{task{number}}}*: {{description{number}}}"
        template += f"; *{{twins{number}}}* splits them in the same way." if twins else "."
        values[f"task{number}"] = task.name
        values[f"description{number}"] = _describe_task(labels, task, with_ages=task == main)
        values[f"twins{number}"] = " or ".join(twin.name for twin in twins)
    if len(alike) > _MAX_TASKS_DESCRIBED:
        template += " The chapter on preprocessing lists the other labels."
    return sentence(template, **values)


def clearest_findings(effects: pd.DataFrame, first_task: str) -> list[str]:
    """A sentence for each of the first tasks with a finding, and one for the other tasks."""
    tasks = sorted(distinct_tasks(effects), key=lambda task: task != first_task)
    rows_of = {task: effects[effects["task"] == task] for task in tasks}
    findings_of = {task: findings(rows) for task, rows in rows_of.items()}
    with_findings = [task for task in tasks if len(findings_of[task])]
    untested = [task for task in tasks if rows_of[task]["p_value"].isna().all()]
    without = [task for task in tasks if task not in with_findings + untested]

    sentences = []
    for task in with_findings[:_MAX_FINDINGS]:
        clearest, others = findings_of[task].iloc[0], findings_of[task].iloc[1:]
        others = others[others["contrast"] == clearest["contrast"]]
        has_room = len(with_findings) < _MAX_FINDINGS
        changes = spectral_changes(clearest) if has_room else ""
        ending = (IN_THE_SPECTRUM if changes else "") + (
            " There is also {also}." if len(others) else ""
        )
        also = changes_in_words(others)
        sentences.append(difference_sentence(clearest, ending, changes=changes, also=also))
    if further := with_findings[_MAX_FINDINGS:]:
        template = "There are also differences for {tasks}: see below."
        sentences.append(sentence(template, tasks=some_in_words(further)))
    for names, template in [
        (without, "No difference is shown for {tasks}, though there may be one."),
        (untested, "Nothing can be estimated for {tasks}: see below."),
    ]:
        if names:
            sentences.append(sentence(template, tasks=some_in_words(names, conjunction="or")))
    return sentences


def estimator_sentence(effects: pd.DataFrame, method: str) -> str:
    """Which fit the differences are of, and what they are adjusted for."""
    names = ", ".join(effects.get("covariates", [])).split(", ")
    covariates = list(filter(None, dict.fromkeys(names)))
    template = "Estimator: {title} ({method})."
    if covariates:
        template += " Differences, but not curves, are adjusted for {covariates}."
    elif len(effects):
        template += " No covariate is adjusted for."
    return sentence(
        template,
        title=method_title(method),
        method=method,
        covariates=in_words(covariates, "and") if covariates else "",
    )


def doubts_about_data(study: Study) -> list[str]:
    attributes = study.epochs.attrs
    doubts = [message_html(note) for note in attributes.get("notes", []) if note.startswith(DOUBT)]
    if attributes["simulated"]:
        doubts.insert(0, sentence("**Simulated data.** Nothing here tells of real patients."))
    return doubts


def confound_doubts(verdicts: pd.DataFrame, confounds: pd.DataFrame) -> list[str]:
    """The verdicts tell of flags before the chapter on confounds has run. Either may be empty."""
    if len(verdicts):
        return flag_sentences(verdicts)
    if len(confounds):
        return [sentence(CONFOUNDED, **values) for values in flagged_tasks(confounds)]
    return []


def score_doubts(verdicts: pd.DataFrame, control: str) -> list[str]:
    """On the size of the cohort, and on tasks for which age or sex do as well as the EEG."""
    control_scores = verdicts[AGE_SEX].astype(float)
    is_informative = control_scores > verdicts["constant"] + MARGIN
    rivals_eeg = control_scores > verdicts[["model", "pca"]].max(axis=1) - MARGIN
    doubts = [sample_size_sentence(verdicts)]
    if tasks := list(verdicts["task"][is_informative & rivals_eeg]):
        template = "**For {tasks}, the EEG scores little or no better than {control}.**"
        doubts.insert(0, sentence(template, tasks=some_in_words(tasks), control=control))
    return doubts


def finding_doubts(effects: pd.DataFrame) -> list[str]:
    distinct = effects[effects["task"].isin(list(distinct_tasks(effects)))]
    doubts = measurement_cautions(distinct)
    if len(findings(effects)):
        doubts.append(sentence(ONLY_A_MODEL + " Medication or drowsiness can move it too."))
    return doubts
