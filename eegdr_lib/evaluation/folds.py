"""Who is held out when. Folds are made of subjects, never of epochs."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from eegdr_lib.data.tasks import Task


def subject_folds(
    epochs: pd.DataFrame, tasks: Iterable[Task], n_folds: int, seed: int
) -> np.ndarray:
    """Bool (fold, epoch), True where held out. A cohort with its own split is one fold.

    Subjects are sorted by their classes in every task, at random within equals, and dealt out in
    turn. One set of folds thus serves all tasks, and does not depend on anyone's signals.
    """
    if (epochs["split"] != "").all():
        return (epochs["split"] == "eval").to_numpy()[None]
    subjects = epochs.groupby("subject", sort=True)
    strata = pd.DataFrame(index=subjects.size().index)
    for number, task in enumerate(sorted(t.name for t in tasks if t.classes)):
        strata[number] = subjects[task].agg(lambda labels: "|".join(sorted(set(labels))))
    strata["lot"] = np.random.default_rng(seed).permutation(len(strata))
    order = strata.sort_values(list(strata.columns)).index
    n_folds = min(n_folds, len(order))
    fold_of = pd.Series(np.arange(len(order)) % n_folds, index=order)
    return fold_of[epochs["subject"]].to_numpy() == np.arange(n_folds)[:, None]


def validation_subjects(subjects: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Bool per epoch: a `share` of the training subjects, set aside to stop or tune on."""
    from sklearn.model_selection import GroupShuffleSplit

    if len(set(subjects)) < 2:  # all that a lone subject allows
        return np.arange(len(subjects)) >= min((1 - share) * len(subjects), len(subjects) - 1)
    subjects = np.unique(subjects, return_inverse=True)[1]
    splitter = GroupShuffleSplit(1, test_size=share, random_state=seed)
    return np.isin(np.arange(len(subjects)), next(splitter.split(subjects, groups=subjects))[1])
