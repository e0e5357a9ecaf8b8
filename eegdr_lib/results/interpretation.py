"""Which quantities of the measured fit may be interpreted, and which finding comes first.

The measured fit is the corticothalamic model with terms for muscle, noise and the recorder.
A spectrum does not determine all of its parameters, so each quantity gets a verdict.
A finding is a significant difference between groups in a quantity whose verdict is not "no".
"""

import math

import numpy as np
import pandas as pd

from eegdr_lib.core.errors import require_choice
from eegdr_lib.data.label_columns import column_of_label
from eegdr_lib.data.tasks import COVARIATES, Task
from eegdr_lib.evaluation.effects import COLUMNS, LEVEL
from eegdr_lib.evaluation.identifiability import identifiability_table, measured_recovery
from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.results.measured_fits import estimator_options, model_and_band
from eegdr_lib.results.remembering import remembered
from eegdr_lib.study import Study
from eegdr_lib.study.stored_tables import stack

IDENTIFIED = ["X", "Y", "Z", "alpha", "t0"]  # the quantities that a spectrum determines best
# How much of the cohort is tested, as in the chapter `identifiability`.
_MAX_RECORDINGS = 100
_MAX_EPOCHS = 3000
_MAX_CLASSES_SHOWN = 6


def interpretable(
    study: Study,
    simulated_epochs: int | None = None,
    read_only: bool = False,
    method: str = MEASURED,
) -> pd.Series:
    """Which quantities of a measured fit may be interpreted, with its band, bounds and estimator.

    The test is that of the chapter `identifiability`, which shows it for the default ones.

    Parameters
    ----------
    study : Study
    simulated_epochs : int or None
        To recover known parameters from. None is the profile's choice.
    read_only : bool
        Whether to write nothing to the study's cache.
    method : {"ctm_map_avg", "ctm_npe_avg"}

    Returns
    -------
    Series (quantity,)
        "yes", "in groups" or "no". The gain, which only scales the model, gets "no".
    """
    model, fmin, fmax = model_and_band(study, method)
    count = simulated_epochs or study.by_profile(quick=500, full=3000)
    recovered = remembered(study, measured_recovery, read_only)(
        model,
        count,
        study.seed,
        fmin=fmin,
        fmax=fmax,
        freqs=study.freqs,
        seconds=study.epoch_seconds,
        **estimator_options(study, method),
    )
    recordings = study.labels["recording"]
    stride = math.ceil(recordings.nunique() / _MAX_RECORDINGS)
    sampled_recordings = recordings.unique()[::stride]
    rows = np.flatnonzero(recordings.isin(sampled_recordings))[:_MAX_EPOCHS]
    fitted = study.latents(method)["z"].values[0, rows]
    verdicts = identifiability_table(model, recovered, fitted, recordings.to_numpy()[rows])
    return pd.Series(verdicts["interpret"].to_dict() | {"gain": "no"})


def findings(effects: pd.DataFrame) -> pd.DataFrame:
    """The brain differences that survive correction and may be interpreted, clearest first.

    Single gains come last: they trade off with each other, and X, Y and Z are what they add up to.

    Parameters
    ----------
    effects : DataFrame
        The rows of groups.csv.

    Returns
    -------
    DataFrame
    """
    is_interpretable = (effects["kind"] == "brain") & (effects["interpret"] != "no")
    is_significant = effects["p_corrected"] < LEVEL
    clearest_first = effects[is_interpretable & is_significant].sort_values("p_corrected")
    return clearest_first.sort_values(
        "quantity", key=lambda quantities: ~quantities.isin(IDENTIFIED), kind="stable"
    )


def distinct_tasks(effects: pd.DataFrame) -> dict[str, list[str]]:
    """The tasks of groups.csv, each with the later ones that have the same results.

    Two labels that split the people alike have the same effects, but perhaps for their signs.
    """
    sizes = {task: rows["effect"].abs() for task, rows in effects.groupby("task", sort=False)}

    def are_twins(first: pd.Series, second: pd.Series) -> bool:
        is_comparable = len(first) == len(second) and first.notna().any()
        return is_comparable and np.allclose(first, second, atol=0, equal_nan=True)

    twins: dict[str, list[str]] = {}
    for task in sizes:
        earlier = next((other for other in twins if are_twins(sizes[other], sizes[task])), None)
        if earlier is None:
            twins[task] = []
        else:
            twins[earlier].append(task)
    return twins


def with_verdicts(
    tables: list[pd.DataFrame], interpret: pd.Series, per_unit: pd.DataFrame | None = None
) -> pd.DataFrame:
    """groups.csv, from each task's `evaluation.group_effects`.

    Parameters
    ----------
    tables : list of DataFrame
    interpret : Series
        From `interpretable`.
    per_unit : DataFrame or None
        From `in_the_spectrum`. Its columns are added, with what each effect does to the spectrum.

    Returns
    -------
    DataFrame
    """
    judged = [effects.assign(interpret=effects["quantity"].map(interpret)) for effects in tables]
    table = stack(judged, COLUMNS)
    if per_unit is not None:
        for feature, changes in per_unit.items():
            table[feature] = table["effect"] * table["quantity"].map(changes)
    return table


def _split_at_median(name: str, values: pd.Series) -> dict[str, pd.Series]:
    """Which rows are in the lower and in the upper half, by titles such as "age 44-66"."""
    median = values.median()
    # Ties go to the lower half, unless that would leave the upper half empty.
    is_upper = values > median if values.max() > median else values >= median
    is_lower = values.notna() & ~is_upper
    halves = {}
    for is_member in (is_lower, is_upper):
        members = values[is_member]
        halves[f"{name} {members.min():g}-{members.max():g}"] = is_member
    return halves


def main_task(study: Study) -> Task | None:
    """The task to show first. Age and sex come last; otherwise classes come before numbers."""
    tasks = study.tasks.values()
    return min(tasks, key=lambda task: (task.name in COVARIATES, not task.classes), default=None)


def groups_to_show(
    study: Study, table: pd.DataFrame, name: str | None
) -> tuple[Task | None, dict[str, pd.Series]]:
    """A task, and which rows of the table are in each of its first six classes.

    Parameters
    ----------
    study : Study
    table : DataFrame
        From `study.table`.
    name : str or None
        By default the first task with classes, other than sex. A number is split at its median.

    Returns
    -------
    task : Task or None
    members : {label: Series of bool}
    """
    if name is not None:
        require_choice("task", name, study.tasks)
    task = main_task(study) if name is None else study.tasks[name]
    if task is None:
        return None, {"everyone": table["subject"].notna()}
    labels = table[column_of_label(table, task.name)]
    if task.classes:
        return task, {label: labels == label for label in task.classes[:_MAX_CLASSES_SHOWN]}
    return task, _split_at_median(task.name, labels)
