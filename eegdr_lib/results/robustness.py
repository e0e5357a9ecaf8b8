"""What happens to a study's latents and scores when held-out people are recorded otherwise.

A disturbance is a kind and a strength, such as ("noise", 4). It is applied to the signals of
held-out epochs, while methods and read-outs are trained on undisturbed ones. Two things are
measured: the shift of each person's latents, and the drop of each task's score. Along an axis of
disturbances, the first entry is always the undisturbed signal.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator

from eegdr_lib.core.errors import InputError, require_choice, require_range
from eegdr_lib.core.parsing import parse, parse_list
from eegdr_lib.core.spectra import welch
from eegdr_lib.core.workers import make_room
from eegdr_lib.data.tasks import Task, portions, targets
from eegdr_lib.evaluation import linear, scores
from eegdr_lib.evaluation.disturbances import disturb
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.methods.extraction import EpochArray, fitted_on
from eegdr_lib.methods.interface import Method
from eegdr_lib.methods.registry import METHODS, make_method
from eegdr_lib.store.datasets import load_dataset
from eegdr_lib.store.keys import content_key
from eegdr_lib.store.locking import locked
from eegdr_lib.store.steps import Step
from eegdr_lib.study import Study
from eegdr_lib.study.fold_latents import fold_latents
from eegdr_lib.study.folder import subject_numbers
from eegdr_lib.study.stored_tables import cached_tables, epochs_key, latents_key, stack, task_key
from eegdr_lib.study.traits import require_trait

DISTURBANCE = Step("disturbed spectra", version=1)
ROBUSTNESS = Step("robustness", version=1)
COLUMNS = ["method", "disturbance", "strength", "shift", "task", "score", "score_drop"]
Disturbance = tuple[str, float]
_UNDISTURBED: Disturbance = ("gain", 1)


def _parse_disturbances(disturbances: Mapping[str, Sequence[float]] | str) -> list[Disturbance]:
    strengths_by_kind = parse(disturbances)
    if not isinstance(strengths_by_kind, Mapping):
        raise InputError(f"disturbances must look like {{muscle: [2, 4]}}, got {disturbances!r}.")
    return [
        (kind, strength)
        for kind, strengths in strengths_by_kind.items()
        for strength in parse_list(strengths)
    ]


def _unfitted(study: Study, name: str, transformers: Mapping[str, BaseEstimator]) -> Method:
    if name in METHODS:
        return make_method(name, **study.latents(name).attrs["settings"])
    return study.as_added(name, transformers[name])


def methods_to_disturb(study: Study, own: Mapping[str, BaseEstimator] | None = None) -> list[str]:
    """Those of the averaged spectrum. One of yours is left out unless it is handed in again.

    Parameters
    ----------
    study : Study
    own : {name: transformer or BrainModel} or None
        As for `robustness_table`.
    """
    return [name for name in study.methods("small") if name in METHODS or name in (own or {})]


def first_fold_encoder(
    study: Study, method: str, own: Mapping[str, BaseEstimator] | None = None
) -> Method:
    """A method of the averaged spectrum, as it was fitted on the first fold's training subjects.

    Parameters
    ----------
    study : Study
    method : str
        One of `methods_to_disturb`.
    own : {name: transformer or BrainModel} or None
        As for `robustness_table`.

    Returns
    -------
    transformer
        It takes linear power (epoch, channel, freq).
    """
    require_choice("method", method, methods_to_disturb(study, own))
    unfitted = _unfitted(study, method, own or {})
    training = np.flatnonzero(~study.held_out[0])
    store = study.path / "epochs.zarr"
    return fitted_on(unfitted, store, subject_numbers(study), training, read_only=True)


def _rows_to_disturb(study: Study, limit: int) -> np.ndarray:
    """Held-out epochs, equally many of each recording, and at least one."""
    shuffled = study.labels[study.held_out.any(axis=0)].sample(frac=1, random_state=study.seed)
    recordings = portions(shuffled)
    per_recording = max(1, limit // recordings.nunique())
    return np.sort(shuffled.groupby(recordings).head(per_recording).index)


def _disturbed(study: Study, rows: np.ndarray, disturbance: Disturbance) -> xr.Dataset:
    """The channel-averaged spectra of these epochs after the disturbance."""
    kind, strength = disturbance
    signals = EpochArray(study.path / "epochs.zarr", "signal", rows)
    channels = study.epochs["channel"].values.tolist()
    psd = np.empty((len(rows), study.epochs.sizes["freq"]))
    for positions in study.labels.iloc[rows].groupby("recording").indices.values():
        # Seeded by the recording's first epoch, so every strength gets the same random draws.
        rng = np.random.default_rng([study.seed, rows[positions[0]]])
        disturbed = disturb(
            signals[positions].astype(float), channels, kind, strength, rng, study.freqs
        )
        psd[positions] = welch(disturbed, study.freqs).mean(axis=1)
    return xr.Dataset({"psd": (("epoch", "freq"), psd)})


def _disturbed_latents(
    study: Study,
    methods: dict[str, Method],
    rows: np.ndarray,
    spectrum_files: list[Path],
    item: tuple[str, int],
) -> xr.Dataset:
    """Of one method and one fold's held-out epochs. The method is fitted on the other subjects."""
    name, fold = item
    held_out = study.held_out[fold]
    training = np.flatnonzero(~held_out)
    fitted = fitted_on(methods[name], study.path / "epochs.zarr", subject_numbers(study), training)
    psd = np.array([load_dataset(file)["psd"].values[held_out[rows]] for file in spectrum_files])
    as_one_channel = np.concatenate(psd)[:, None]
    z = fitted.transform(as_one_channel).reshape(*psd.shape[:2], -1)
    return xr.Dataset({"z": (("disturbance", "epoch", "feature"), z)})


def _shifts(study: Study, name: str, rows: np.ndarray, latents: list[np.ndarray]) -> np.ndarray:
    """For each disturbance, how far a subject's mean latent moves.

    It is the root mean square over subjects and dimensions, in standard deviations of all
    subjects' undisturbed means.
    """
    subjects = study.labels["subject"].to_numpy()
    moves_by_fold = []
    for fold, disturbed_latents in enumerate(latents):
        stored_latents = pd.DataFrame(fold_latents(study, name, fold))
        subject_means = stored_latents.groupby(subjects).mean().to_numpy(float)
        scaled = np.array([standardise(z.astype(float), subject_means) for z in disturbed_latents])
        epoch_moves = scaled - scaled[0]
        fold_rows = rows[study.held_out[fold, rows]]
        moves_by_fold.append(
            [pd.DataFrame(moves).groupby(subjects[fold_rows]).mean() for moves in epoch_moves]
        )
    subject_moves = np.concatenate(moves_by_fold, axis=1)  # (disturbance, subject, feature)
    return np.sqrt(np.mean(subject_moves**2, axis=(1, 2)))


def first_fold_shift(
    study: Study, method: str, encoder: Method, rows: np.ndarray, disturbance: Disturbance
) -> float:
    """The `shift` of robustness.csv, but for some held-out epochs of the first fold alone.

    Parameters
    ----------
    study : Study
    method, encoder : str, transformer
        A method's name, and what `first_fold_encoder` gives for it.
    rows : ndarray
        The epochs' positions in `study.labels`.
    disturbance : (kind, strength)
        Such as ("low_pass", 30).
    """
    if not study.held_out[0, rows].all():
        raise InputError("`rows` must be epochs that the first fold holds out.")
    spectra = [_disturbed(study, rows, each)["psd"].values for each in (_UNDISTURBED, disturbance)]
    latents = np.array([encoder.transform(psd[:, None]) for psd in spectra])
    _, shift = _shifts(study, method, rows, [latents])
    return float(shift)


def _scores(
    study: Study, name: str, rows: np.ndarray, latents: list[np.ndarray], task: Task
) -> np.ndarray:
    """For each disturbance, the score per recording of a linear read-out that never saw one."""
    labels = study.labels
    y, is_labelled = targets(labels, task)
    subjects = subject_numbers(study)
    recordings = pd.factorize(portions(labels), sort=True)[0]
    tested_by_fold = []
    predicted_by_fold = []
    for fold, disturbed_latents in enumerate(latents):
        is_training = is_labelled & ~study.held_out[fold]
        fold_rows = rows[study.held_out[fold, rows]]
        is_tested = is_labelled[fold_rows]
        if not (is_training.any() and is_tested.any()):
            continue
        X_train = fold_latents(study, name, fold)[is_training].astype(np.float32)
        X_test = np.concatenate(disturbed_latents[:, is_tested]).astype(np.float32)
        predicted = linear.predict_linear(
            standardise(X_train),
            y[is_training],
            subjects[is_training],
            standardise(X_test, X_train),
            len(task.classes),
        )
        by_disturbance = predicted.reshape(len(disturbed_latents), -1, *predicted.shape[1:])
        predicted_by_fold.append(by_disturbance)
        tested_by_fold.append(fold_rows[is_tested])

    tested = np.concatenate(tested_by_fold)
    fold_sizes = [len(fold_rows) for fold_rows in tested_by_fold]
    folds = np.repeat(range(len(fold_sizes)), fold_sizes)
    metric = "balanced_accuracy" if task.classes else "r2"
    values = []
    for predicted in np.concatenate(predicted_by_fold, axis=1):
        predictions = scores.Predictions(
            y[tested], predicted, y[tested], subjects[tested], recordings[tested], folds
        )
        values.append(scores.metrics(predictions.at("recording"))[metric])
    return np.array(values)


def _method_tables(
    study: Study,
    rows: np.ndarray,
    disturbances: list[Disturbance],
    latent_files: dict[str, list[Path]],
    items: list[tuple[str, Task | None]],
) -> list[pd.DataFrame]:
    """One method's rows of robustness.csv, for each task. A study without any has the task None."""
    name, _ = items[0]
    latents = [load_dataset(file)["z"].values for file in latent_files[name]]
    table = pd.DataFrame([("none", 0.0), *disturbances], columns=["disturbance", "strength"])
    table = table.assign(method=name, shift=_shifts(study, name, rows, latents))
    tables = []
    for _, task in items:
        score = _scores(study, name, rows, latents, task) if task else np.full(len(table), np.nan)
        task_name = task.name if task else ""
        tables.append(table.assign(task=task_name, score=score, score_drop=score[0] - score))
    return tables


def _stored_spectra(
    study: Study, rows: np.ndarray, disturbances: list[Disturbance]
) -> dict[Disturbance, Path]:
    """For each disturbance, the file of its spectra, which all methods share."""
    signals_key = study.epochs.attrs["signals"]
    inputs = {
        disturbance: [signals_key, rows, disturbance, study.seed] for disturbance in disturbances
    }
    compute = partial(_disturbed, study, rows)
    with locked(study.path):
        return DISTURBANCE.files(study.path / "cache/disturbed", inputs, compute)


def _stored_latents(
    study: Study, methods: dict[str, Method], rows: np.ndarray, spectrum_files: list[Path]
) -> dict[str, list[Path]]:
    """For each method, a file of disturbed latents for each fold. No label goes into them."""
    spectra = [load_dataset(file)["psd"].values for file in spectrum_files]
    shared_inputs = content_key(epochs_key(study), study.seed, rows, spectra)
    folds = range(len(study.held_out))
    inputs = {
        (name, fold): [shared_inputs, latents_key(study, name), method.step.version, fold]
        for name, method in methods.items()
        for fold in folds
    }
    compute = partial(_disturbed_latents, study, methods, rows, spectrum_files)
    with locked(study.path):
        make_room(study.epochs.sizes["epoch"], study.path)
        files = ROBUSTNESS.files(study.path / "cache/disturbed", inputs, compute)
    return {name: [files[name, fold] for fold in folds] for name in methods}


def robustness_table(
    study: Study,
    disturbances: Mapping[str, Sequence[float]] | str,
    max_epochs: int,
    own: Mapping[str, BaseEstimator] | None = None,
) -> pd.DataFrame:
    """Disturb the held-out subjects' signals, for every method of the averaged spectrum.

    Parameters
    ----------
    study : Study
    disturbances : {kind: strengths}
        "muscle" (times the power in the band's top third, as above 30 Hz), "low_pass" and
        "high_pass" (Hz), "noise" (µV) or "gain" (times the amplitude).
    max_epochs : int
        To disturb, shared out over the recordings.
    own : {name: transformer or BrainModel} or None
        Your methods, as they were given to `Study.add_method`, which does not keep them.

    Returns
    -------
    DataFrame
        The rows of robustness.csv. The disturbance "none" has the undisturbed score.
    """
    require_trait(study, "signals", "A disturbance")
    require_range("disturbed_epochs", max_epochs, 1, 1e6)
    to_apply = [_UNDISTURBED, *_parse_disturbances(disturbances)]
    methods = {name: _unfitted(study, name, own or {}) for name in methods_to_disturb(study, own)}
    rows = _rows_to_disturb(study, max_epochs)
    spectrum_files = _stored_spectra(study, rows, to_apply)
    latent_files = _stored_latents(study, methods, rows, list(spectrum_files.values()))

    labels = {task: task_key(study, task) for task in study.tasks.values()}
    applied = list(spectrum_files)[1:]
    inputs = {
        (name, task): [
            [file.name for file in files],
            labels.get(task),
            applied,
            linear.LINEAR.version,
        ]
        for name, files in latent_files.items()
        for task in labels or [None]
    }
    compute = partial(_method_tables, study, rows, applied, latent_files)
    tables = cached_tables(study, ROBUSTNESS, inputs, compute, batch_of=itemgetter(0))
    return stack(list(tables.values()), COLUMNS)
