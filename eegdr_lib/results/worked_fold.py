"""The linear read-out of one method, task and fold, as the library computes it.

The results chapters work this case through with scikit-learn, and compare their score with the one
from here. It comes from the code that makes scores.csv, which pools many such folds.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegdr_lib.core.errors import InputError
from eegdr_lib.data.tasks import COVARIATES, Task, portions, targets
from eegdr_lib.evaluation import scores
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.linear import Linear
from eegdr_lib.evaluation.validation import Fold, held_out_predictions
from eegdr_lib.results.verdicts import brain_models_first
from eegdr_lib.study import Study
from eegdr_lib.study.fold_latents import fold_latents
from eegdr_lib.study.folder import subject_numbers
from eegdr_lib.study.traits import scorable_folds


def example_method(methods: Sequence[str]) -> str:
    """The brain model that a verdict would be about, or else the first method.

    Parameters
    ----------
    methods : list of str
    """
    return brain_models_first(methods)[0]


def example_fold(study: Study) -> tuple[Task, int]:
    """A task and the first fold that can score it. Classes come first, and age and sex last.

    Parameters
    ----------
    study : Study
    """
    tasks = sorted(
        study.tasks.values(), key=lambda task: (task.name in COVARIATES, not task.classes)
    )
    for task in tasks:
        for fold in scorable_folds(study, task):
            return task, int(fold)
    raise InputError(f"{study.path} has no label to predict, so no fold can be scored.")


def _chosen_penalty(study: Study, z: np.ndarray, task: Task, fold: int) -> float:
    y, is_labelled = targets(study.labels, task)
    train = is_labelled & ~study.held_out[fold]
    units = pd.MultiIndex.from_arrays([portions(study.labels), y]).factorize()[0]
    x = standardise(z[train].astype(np.float32))
    linear = Linear(x, units[train], subject_numbers(study)[train])
    return linear.penalty(y[train], len(task.classes))


def fold_score(study: Study, method: str, task: Task, fold: int) -> pd.Series:
    """The linear read-out's score per epoch in one fold, and the penalty that it chose there.

    Parameters
    ----------
    study : Study
    method : str
    task : Task
        From `study.tasks`.
    fold : int
        Counted from 0.

    Returns
    -------
    Series
        `method`, `task`, `metric`, `value`, `chance`, the held-out `people`, and `penalty`.
    """
    if fold not in scorable_folds(study, task):
        raise InputError(f"Fold {fold} lacks epochs with {task.name} to train on or to test.")
    z = fold_latents(study, method, fold)
    predictions = held_out_predictions([Fold(0, study.held_out[fold], z)], study.labels, task)
    metric = "balanced_accuracy" if task.classes else "mae"
    return pd.Series(
        {
            "method": method,
            "task": task.name,
            "metric": metric,
            "value": scores.metrics(predictions)[metric],
            "chance": scores.chance(predictions)[metric],
            "people": len(np.unique(predictions.subject)),
            "penalty": _chosen_penalty(study, z, task, fold),
        }
    )
