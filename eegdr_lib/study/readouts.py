"""Cross-validates read-outs on a study's latents, and keeps their scores in its cache.

A read-out predicts a task from latents: the linear one, an MLP, or a user's scikit-learn
estimator. A job is one method with one task, and each job's table is stored. The MLP's search for
its settings also keeps a journal for each fold.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, is_classifier, is_regressor

from eegdr_lib.core.errors import InputError, require_choice, require_range
from eegdr_lib.data.tasks import COVARIATES, Task, portions
from eegdr_lib.evaluation import confounds, linear
from eegdr_lib.evaluation.validation import Fold, Lesson, Predictor, constant_guess, cross_validate
from eegdr_lib.methods.registry import AGE_SEX, CONSTANT, CONTROLS
from eegdr_lib.store.keys import content_key
from eegdr_lib.store.locking import locked
from eegdr_lib.store.steps import Step, is_stored
from eegdr_lib.study.fold_latents import age_and_sex, all_draws, controls, study_folds
from eegdr_lib.study.folder import StudyFolder
from eegdr_lib.study.latents import compared_names
from eegdr_lib.study.stored_tables import (
    cached_tables,
    depends_on,
    epochs_key,
    latents_key,
    stack,
    tables_folder,
    task_key,
)

SCORE_COLUMNS = [
    "method", "task", "readout", "level", "metric",
    "value", "ci_low", "ci_high", "chance", "p_value",
]  # fmt: skip
# Fewer draws of the folds when a nuisance is regressed out, as that is repeated for every task.
DRAWS_WITHOUT_NUISANCE = 4
_Job = tuple[str, Task]  # a method and a task


@dataclass(frozen=True)
class Readout:
    name: str = "linear"
    # The MLP's settings.
    trials: int = 0
    passes: int = 0
    device: str = "auto"
    # For a user's read-out: the content keys of its "classifier" and its "regressor". A study
    # keeps no code, so the estimator itself is there only during `Study.add_readout`.
    estimator_keys: dict[str, str] | None = None
    estimator: BaseEstimator | None = None

    def __post_init__(self) -> None:
        if not self.estimator_keys:
            require_choice("readout", self.name, ["linear", "mlp"])
        if self.name == "mlp":
            require_range("trials", self.trials, 1, 10_000)
            require_range("readout_passes", self.passes, 1, 10_000)

    @property
    def searches(self) -> bool:
        return self.name == "mlp" and self.trials > 1

    @property
    def step(self) -> Step:
        if self.name == "mlp":
            from eegdr_lib.evaluation.mlp import FIXED_MLP, MLP  # loads Numba

            return MLP if self.searches else FIXED_MLP
        return linear.ESTIMATOR if self.estimator_keys else linear.LINEAR


def _predict_with_estimator(estimator: BaseEstimator, seed: int, lesson: Lesson) -> np.ndarray:
    X, y, subjects, X_new, n_classes, _ = lesson
    return linear.predict_with(estimator, X, y, subjects, X_new, n_classes, seed)


def _predictor(
    study: StudyFolder, readout: Readout, method: str, journals: list[Path]
) -> Predictor | None:
    """None stands for the linear read-out, which `cross_validate` fits itself."""
    if method == CONSTANT:
        return constant_guess
    if readout.name == "linear":
        return None
    if readout.estimator_keys:
        return partial(_predict_with_estimator, readout.estimator, study.seed)
    from eegdr_lib.evaluation.mlp import Search, predict_mlp  # loads Numba

    search = Search(readout.trials, readout.passes, study.seed, readout.device)
    return partial(predict_mlp, search=search, journals=journals)


def _without_nuisance(folds: Iterable[Fold], nuisance: np.ndarray) -> Iterator[Fold]:
    """The first few draws, with the nuisance regressed out as the training epochs show it."""
    for fold in folds:
        if fold.draw >= DRAWS_WITHOUT_NUISANCE:
            return
        yield fold._replace(z=confounds.regress_out(fold.z, nuisance, ~fold.held_out))


def _score_jobs(
    study: StudyFolder,
    readout: Readout,
    nuisance: np.ndarray | None,
    journals: dict[_Job, list[Path]],
    jobs: list[_Job],
) -> list[pd.DataFrame]:
    """For jobs of one method. Only a job that is alone has journals."""
    method, _ = jobs[0]
    tasks = [task for _, task in jobs]
    folds = study_folds(study, method, redrawn=readout.name == "linear")
    if nuisance is None:
        permutations = study.by_profile(quick=199, full=999)
        levels = []  # all of them
    else:
        folds = _without_nuisance(folds, nuisance)
        permutations = 0
        levels = ["recording"]
    predictor = _predictor(study, readout, method, journals.get(jobs[0], []))
    table = cross_validate(folds, study.labels, tasks, predictor, permutations, study.seed, levels)
    if table.empty:  # no fold has labelled epochs on both sides
        return [table for _ in tasks]
    # Stored tables hold only numbers and text, so each array is written in hexadecimal.
    table["influence"] = [array.tobytes().hex() for array in table["influence"]]
    return [table[table["task"] == task.name] for task in tasks]


def _nuisance_per_epoch(study: StudyFolder, nuisance: pd.Series) -> np.ndarray:
    """(epoch, column), from values by recording and condition, or else by recording alone."""
    names = portions(study.labels)
    names = names.where(names.isin(nuisance.index), study.labels["recording"])
    return confounds.as_columns(nuisance[names])


def _settings_key(job: _Job, readout: Readout, nuisance: np.ndarray | None) -> str:
    """It leaves out the number of trials, so that a longer search goes on from a shorter one."""
    method, task = job
    kind = "classifier" if task.classes else "regressor"
    estimator_key = readout.estimator_keys.get(kind) if readout.estimator_keys else None
    return content_key(method, [task.name], readout.passes, estimator_key, nuisance)


def _data_keys(
    study: StudyFolder, methods: Sequence[str], tasks: Sequence[Task]
) -> dict[_Job, object]:
    """For each job, the latents, labels and folds that it is about."""
    shared = content_key(epochs_key(study), all_draws(study))
    of_controls = {CONSTANT: None, AGE_SEX: content_key(age_and_sex(study))}
    labels = {task: task_key(study, task) for task in tasks}
    keys: dict[_Job, object] = {}
    for method in methods:
        latents = of_controls[method] if method in CONTROLS else latents_key(study, method)
        for task in tasks:
            predicts_itself = method == AGE_SEX and task.name in COVARIATES
            if not predicts_itself:
                keys[method, task] = [shared, latents, labels[task]]
    return keys


def _table_inputs(study: StudyFolder, readout: Readout, data_key: object, settings: str) -> list:
    return [data_key, settings, study.settings.profile, readout.trials]


def _journal_files(
    study: StudyFolder, readout: Readout, data_key: object, settings: str
) -> list[Path]:
    """For each fold, where a search notes its finished trials."""
    files = []
    for fold in range(len(study.held_out)):
        inputs = [study.seed, data_key, settings, fold]
        file = readout.step.file(study.path / "cache/searches", inputs)
        files.append(file.with_suffix(".json"))
    return files


def _adopt_released_files(
    study: StudyFolder, readout: Readout, method: str, data_key: object, settings: str
) -> None:
    """Earlier releases keyed a job by all labels. Redoing it takes hours, or the user's code."""

    def files(key: object) -> list[Path]:
        inputs = [study.seed, _table_inputs(study, readout, key, settings)]
        table = readout.step.file(tables_folder(study), inputs)
        return [table, *_journal_files(study, readout, key, settings)]

    released_key = depends_on(study, [] if method in CONTROLS else [method])
    for released, current in zip(files(released_key), files(data_key)):
        if is_stored(released) and not current.exists():
            with locked(study.path):
                released.rename(current)


def scored(
    study: StudyFolder,
    methods: Sequence[str],
    readout: Readout,
    tasks: Sequence[Task] | None = None,
    without: pd.Series | None = None,
) -> pd.DataFrame:
    """The rows of `cross_validate`, with `method` and `readout`; by default for every task.

    `without` is a nuisance with a value per recording, to regress out of the latents. A user's
    read-out has rows only for the methods that it was run on.
    """
    nuisance = None if without is None else _nuisance_per_epoch(study, without)
    inputs: dict[_Job, list] = {}
    journals: dict[_Job, list[Path]] = {}
    for job, data_key in _data_keys(study, methods, tasks or list(study.tasks.values())).items():
        settings = _settings_key(job, readout, nuisance)
        inputs[job] = _table_inputs(study, readout, data_key, settings)
        if readout.searches or readout.estimator_keys:
            _adopt_released_files(study, readout, job[0], data_key, settings)
        if readout.searches:
            journals[job] = _journal_files(study, readout, data_key, settings)
            for journal in journals[job]:
                if not is_stored(journal):  # under --force, a search starts afresh
                    journal.unlink(missing_ok=True)

    def batch_of(job: _Job) -> object:
        """The linear read-out does most of its work once for all of a method's tasks."""
        method, _ = job
        return job if readout.searches or readout.estimator_keys else method

    lacks_estimator = bool(readout.estimator_keys) and readout.estimator is None
    compute = None if lacks_estimator else partial(_score_jobs, study, readout, nuisance, journals)
    job_tables = cached_tables(study, readout.step, inputs, compute, batch_of=batch_of)
    tables = [
        table.assign(method=method, readout=readout.name)
        for (method, _), table in job_tables.items()
    ]
    scores = stack(tables, [*SCORE_COLUMNS, "subjects", "influence"])
    influences = [np.frombuffer(bytes.fromhex(text)) for text in scores["influence"]]
    return scores.assign(influence=influences)


def score_users_readout(study: StudyFolder, name: str, estimator: BaseEstimator) -> dict[str, str]:
    """Store the scores of the user's estimator. Returns {"classifier" or "regressor": its key}."""
    is_estimator = isinstance(estimator, BaseEstimator)
    if not (is_estimator and (is_classifier(estimator) or is_regressor(estimator))):
        raise InputError(f"{type(estimator).__name__} is no scikit-learn classifier or regressor.")
    classifies = is_classifier(estimator)
    kind = "classifier" if classifies else "regressor"
    estimator_keys = {kind: content_key(estimator)}
    tasks = [task for task in study.tasks.values() if bool(task.classes) == classifies]
    if tasks:
        methods = [*compared_names(study, None), *controls(study)]
        readout = Readout(name, estimator_keys=estimator_keys, estimator=estimator)
        scored(study, methods, readout, tasks)
    return estimator_keys
