"""Whether synthetic epochs help a decoder (Upreti et al. 2025, 6.3), and what it looks at.

A decoder predicts a task's label from an epoch. A setting says what it is trained on: real epochs,
altered copies of them, or both. A copy is a synthetic variation from the fold's generator or, as
the control, the real epoch with noise added. Decoders are always validated and tested on real ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import nn

from eegdr_lib.companions.vqgan import decoders, green
from eegdr_lib.companions.vqgan.codes import UNITS_PER_VOLT, vary
from eegdr_lib.companions.vqgan.experiment import GeneratorFold, signals
from eegdr_lib.core.engine import run_all
from eegdr_lib.core.errors import InputError, require_choice
from eegdr_lib.data.tasks import Task, portions, targets
from eegdr_lib.evaluation.scores import Predictions, score_table
from eegdr_lib.nn import checkpoints, training
from eegdr_lib.study import Study
from eegdr_lib.study.stored_tables import stack

# Per setting: whether the real epochs are in it, and how many altered copies of what kind.
SETTINGS = {
    "real": (True, 0, ""),
    "synthetic": (False, 1, "synthetic"),
    "real + synthetic": (True, 1, "synthetic"),
    "real + 3 synthetic": (True, 3, "synthetic"),
    "real + 3 noisy": (True, 3, "noisy"),
}
NOISE = 0.2  # of each channel's deviation, in the control
_HASHED_EPOCHS = 50


class _Variation(NamedTuple):
    """How a synthetic copy differs from its original."""

    counts: Sequence[int]  # of replaced codes, in successive copies
    similarity: float  # per cent, of the codes that replace them


class _Examples(NamedTuple):
    """The epochs of a training, validation or test set."""

    rows: np.ndarray  # in the epoch store; a copy has the row of its original
    signals: np.ndarray
    covariances: np.ndarray

    def labelled(self, has_label: np.ndarray) -> "_Examples":
        keep = has_label[self.rows]
        return _Examples(self.rows[keep], self.signals[keep], self.covariances[keep])

    def inputs(self, decoder: str) -> np.ndarray:
        return self.covariances if decoder == "green" else self.signals


class _FoldPredictions(NamedTuple):
    rows: np.ndarray
    predicted: np.ndarray
    training_mean: np.ndarray  # of the target, repeated for each row


def decoded_tasks(study: Study, class_task: str | None, numeric_task: str | None) -> list[Task]:
    """The tasks for `augmentation`: one with classes and one with numbers, if the study has them.

    Parameters
    ----------
    study : Study
    class_task, numeric_task : str or None
        None is the first of its kind.

    Returns
    -------
    list of Task
    """
    with_classes = [name for name, task in study.tasks.items() if task.classes]
    numeric = [name for name in study.tasks if name not in with_classes]
    if class_task is not None:
        require_choice("task with classes", class_task, with_classes)
        with_classes = [class_task]
    if numeric_task is not None:
        require_choice("numeric task", numeric_task, numeric)
        numeric = [numeric_task]
    return [study.tasks[name] for name in with_classes[:1] + numeric[:1]]


def training_epochs(
    fold: GeneratorFold, real: np.ndarray, setting: str, variation: _Variation, seed: int
) -> np.ndarray:
    """The real epochs and their copies, each set in the same order."""
    keep_real, n_copies, kind = SETTINGS[setting]
    rng = np.random.default_rng(seed)
    generator = fold.generator
    sets = [real] if keep_real else []
    for copy in range(n_copies):
        if kind == "noisy":
            noise = rng.standard_normal(real.shape, np.float32)
            sets.append(real + NOISE * real.std(axis=2, keepdims=True) * noise)
        else:
            count = variation.counts[copy % len(variation.counts)]
            codes = generator.codes(real)
            codes = vary(codes, generator.codebook, count, variation.similarity, seed + copy)
            sets.append(generator.signals(codes, seed + copy))
    return np.concatenate(sets)


def _examples(rows: np.ndarray, volts: np.ndarray) -> _Examples:
    scaled = UNITS_PER_VOLT * volts
    return _Examples(rows, scaled, green.covariances(scaled))


def _example_sets(
    study: Study, fold: GeneratorFold, setting: str, variation: _Variation
) -> list[_Examples]:
    """The training, validation and test set."""
    subjects = study.labels["subject"].to_numpy(str)[fold.train]
    for_validation = training.validation_subjects(subjects, training.VALIDATION_SHARE, study.seed)
    train_rows = fold.train[~for_validation]
    validation_rows = fold.train[for_validation]
    augmented = training_epochs(fold, signals(study, train_rows), setting, variation, study.seed)
    return [
        _examples(np.resize(train_rows, len(augmented)), augmented),
        _examples(validation_rows, signals(study, validation_rows)),
        _examples(fold.test, signals(study, fold.test)),
    ]


def _relevance_maps(
    network: nn.Module, setting: str, covariances: np.ndarray, classes: np.ndarray
) -> dict[str, np.ndarray]:
    """Grad-CAM for this setting. The setting "real" also supplies the control."""
    maps = {setting: green.grad_cam(network, covariances, classes)}
    if setting == "real":
        maps["shuffled weights"] = green.grad_cam(green.shuffled(network), covariances, classes)
    return maps


def _train_decoders(
    study: Study,
    tasks: list[Task],
    steps: int,
    device: str,
    variation: _Variation,
    job: tuple[str, GeneratorFold],
) -> tuple[dict[tuple[str, str], _FoldPredictions], dict[str, np.ndarray]]:
    """For one setting and fold: predictions by (task, decoder), and Grad-CAM maps."""
    setting, fold = job
    generator = fold.generator
    example_sets = _example_sets(study, fold, setting, variation)
    predictions = {}
    maps = {}
    for task in tasks:
        y, has_label = targets(study.labels, task)
        train, validation, test = [examples.labelled(has_label) for examples in example_sets]
        if min(len(train.rows), len(validation.rows), len(test.rows)) == 0:
            continue
        y_train = y[train.rows]
        y_validation = y[validation.rows]
        n_classes = len(task.classes)
        centre = 0 if n_classes else y_train.mean()
        spread = 1 if n_classes else (y_train.std() or 1.0)
        for name in decoders.available_decoders():
            X_train = train.inputs(name)
            X_validation = validation.inputs(name)
            # A sample of the inputs identifies them, and is quicker to hash. It must reach into
            # each set of copies, or a small study's settings would share one trained decoder.
            stride = max(1, len(X_train) // _HASHED_EPOCHS)
            data_key = [X_train[::stride], y_train, X_validation[::10], y_validation]
            checkpoint = checkpoints.place(
                study.path, generator.step, name, *data_key, steps, study.seed, generator.codebook
            )
            with training.seeded(study.seed):
                network = decoders.fit_decoder(
                    name,
                    (X_train, (y_train - centre) / spread),
                    (X_validation, (y_validation - centre) / spread),
                    n_classes,
                    steps,
                    training.torch_device(device),
                    generator.network_.critic,
                    checkpoint,
                )
                output = decoders.predict(name, network, test.inputs(name), n_classes)
                if name == "green" and n_classes:
                    maps.update(_relevance_maps(network, setting, test.covariances, y[test.rows]))
            predictions[task.name, name] = _FoldPredictions(
                rows=test.rows,
                predicted=output * spread + centre,
                training_mean=np.full(len(test.rows), y_train.mean()),
            )
    return predictions, maps


def _scores(study: Study, task: Task, folds: list[_FoldPredictions]) -> pd.DataFrame:
    labels = study.labels.iloc[np.concatenate([fold.rows for fold in folds])]
    predictions = Predictions(
        truth=targets(labels, task)[0],
        predicted=np.concatenate([fold.predicted for fold in folds]),
        guess=np.concatenate([fold.training_mean for fold in folds]),
        subject=pd.factorize(labels["subject"])[0],
        recording=pd.factorize(portions(labels))[0],
        fold=np.repeat(range(len(folds)), [len(fold.rows) for fold in folds]),
    )
    return score_table(predictions, ["epoch"])


def augmentation(
    study: Study,
    folds: list[GeneratorFold],
    tasks: list[Task],
    steps: int,
    device: str,
    counts: Sequence[int] = (5, 10),
    similarity: float = 50,
) -> tuple[pd.DataFrame, dict]:
    """Train decoders on real, synthetic and noisy epochs, and score them on real held-out ones.

    Parameters
    ----------
    study : Study
    folds : list of GeneratorFold
    tasks : list of Task
    steps : int
        At most. A decoder stops when it no longer improves on some training subjects' real epochs.
    device : {"auto", "cpu", "cuda"}
    counts : list of int
        How many codes are replaced in an epoch's first variation, its second, and so on in turn.
    similarity : float
        How like the old codes the new ones are at least, in per cent.

    Returns
    -------
    scores : DataFrame
        With intervals over subjects.
    maps : {setting: ndarray (freq, channel)}
        Grad-CAM of the decoder `green`, and as a control that with "shuffled weights".
    """
    if not counts:
        raise InputError("replaced_codes needs at least one number, such as 5.")
    jobs = list(product(SETTINGS, folds)) if tasks else []
    train = partial(_train_decoders, study, tasks, steps, device, _Variation(counts, similarity))
    results = run_all(train, jobs, "decoders")
    fold_predictions = defaultdict(list)
    fold_maps = defaultdict(list)
    for (setting, _), (predictions, maps) in zip(jobs, results):
        for (task, decoder), prediction in predictions.items():
            fold_predictions[setting, task, decoder].append(prediction)
        for name, relevance in maps.items():
            fold_maps[name].append(relevance)

    tables = []
    for (setting, task, decoder), by_fold in fold_predictions.items():
        scores = _scores(study, study.tasks[task], by_fold)
        tables.append(scores.assign(task=task, model=decoder, setting=setting))
    columns = ["metric", "value", "ci_low", "ci_high", "chance", "task", "model", "setting"]
    mean_maps = {name: np.mean(relevances, axis=0) for name, relevances in fold_maps.items()}
    return stack(tables, columns), mean_maps
