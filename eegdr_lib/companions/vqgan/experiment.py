"""The chapter's experiments on a study's folds. Each fold has a generator of its own."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.ndimage

from eegdr_lib.companions.common import correlation
from eegdr_lib.companions.vqgan import decoders, green
from eegdr_lib.companions.vqgan.method import VqCodes, vary
from eegdr_lib.companions.vqgan.network import CODEBOOK, MICROVOLTS
from eegdr_lib.data.channels import mne_info
from eegdr_lib.data.edf import SIMULATED_MARK
from eegdr_lib.data.simulated import write_marked_edf
from eegdr_lib.data.tasks import Task
from eegdr_lib.engine import run_tasks
from eegdr_lib.errors import InputError, require_choice
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.linear import predict_linear
from eegdr_lib.evaluation.scores import Predictions, score_table
from eegdr_lib.methods import training
from eegdr_lib.methods.extraction import EpochArray
from eegdr_lib.results.cache import stack
from eegdr_lib.results.comparison import targets
from eegdr_lib.spectra import FREQS, SFREQ, in_band, welch
from eegdr_lib.storage import atomic_file
from eegdr_lib.study import Study

# Per setting: whether the real epochs are in it, and how many altered copies of what kind.
SETTINGS = {
    "real": (True, 0, ""),
    "synthetic": (False, 1, "synthetic"),
    "real + synthetic": (True, 1, "synthetic"),
    "real + 3 synthetic": (True, 3, "synthetic"),
    "real + 3 noisy": (True, 3, "noisy"),
}
NOISE = 0.2  # of each channel's deviation, in the control
MAX_EPOCHS = 1500  # on each side of a fold, for everything but the generator's training


@dataclass
class Fold:
    train: np.ndarray  # rows of the epoch store
    test: np.ndarray
    generator: VqCodes


def signals(study: Study, rows: np.ndarray) -> np.ndarray:
    return EpochArray(study.path / "epochs.zarr", "signal", rows)[:]


def _fit(study: Study, passes: int, device: str, fold: int) -> Fold:
    train, test = (np.flatnonzero(side) for side in (~study.held_out[fold], study.held_out[fold]))
    subjects = pd.factorize(study.labels["subject"], sort=True)[0][train]
    epochs = EpochArray(study.path / "epochs.zarr", "signal", train)
    generator = VqCodes(passes, device, study.seed).fit(epochs, groups=subjects)
    rng = np.random.default_rng(study.seed)
    train, test = (np.sort(rng.permutation(rows)[:MAX_EPOCHS]) for rows in (train, test))
    return Fold(train, test, generator)


def fit_folds(study: Study, count: int, passes: int, device: str) -> list[Fold]:
    if study.held_out.all():
        raise InputError("The generator needs at least two subjects.")
    numbers = range(min(count, len(study.held_out)))
    done = dict(run_tasks(partial(_fit, study, passes, device), numbers, "generators"))
    return [done[number] for number in numbers]


def reconstruction_metrics(study: Study, fold: Fold) -> dict[str, float]:
    """Correlations of held-out log spectra, also for the training mean as the answer to all."""
    real = signals(study, fold.test)
    codes = fold.generator.codes(real)
    truth, rebuilt = welch(real), welch(fold.generator.signals(codes, study.seed))
    mean = np.exp(np.log(study.epochs["psd"][fold.train].values).mean(axis=0))
    metrics = {"codebook_use": len(np.unique(codes)) / CODEBOOK}
    for suffix, guess in {"": rebuilt, "_of_mean": mean}.items():
        averaged = correlation(np.log(truth.mean(axis=-2)), np.log(guess.mean(axis=-2)))
        metrics[f"spectrum_r{suffix}"] = averaged.mean()
        metrics[f"channel_spectrum_r{suffix}"] = correlation(np.log(truth), np.log(guess)).mean()
    return metrics


def alpha_peak(psd: np.ndarray) -> np.ndarray:
    """Hz, per epoch of (epoch, channel, freq): the highest point of the smoothed 7-13 Hz band."""
    band = in_band(FREQS, 7, 13.1)
    return FREQS[band][scipy.ndimage.gaussian_filter1d(psd.mean(axis=1), 2)[:, band].argmax(axis=1)]


def predict_alpha_peak(study: Study, fold: Fold) -> pd.DataFrame:
    """`true` and `predicted` for held-out epochs, by ridge regression on their codes."""
    known, new = (
        fold.generator.transform(signals(study, rows)) for rows in (fold.train, fold.test)
    )
    y, truth = (alpha_peak(study.epochs["psd"][rows].values) for rows in (fold.train, fold.test))
    subjects = pd.factorize(study.labels["subject"], sort=True)[0][fold.train]
    predicted = predict_linear(standardise(known), y, subjects, standardise(new, known), 0)
    return pd.DataFrame({"true": truth, "predicted": predicted})


def variations(fold: Fold, real: np.ndarray, counts: list, similarities: list, seed: int) -> dict:
    """Synthetic epochs by (replaced codes, similarity); (0, 100) is the plain reconstruction."""
    generator, codes = fold.generator, fold.generator.codes(real)
    levels = [(0, 100), *((count, similarity) for count in counts for similarity in similarities)]
    return {
        level: generator.signals(vary(codes, generator.codebook, *level, seed), seed)
        for level in levels
    }


def spectral_shifts(varied: dict) -> pd.DataFrame:
    """Root mean square change of the log spectrum from the plain reconstruction's, in dB."""
    levels = {level: 10 * np.log10(welch(epochs)) for level, epochs in varied.items()}
    plain = levels.pop((0, 100))
    rows = [(*level, np.sqrt(np.mean((own - plain) ** 2))) for level, own in levels.items()]
    return pd.DataFrame(rows, columns=["replaced", "similarity", "value"])


def export(epochs: np.ndarray, channels: list[str], path: Path) -> None:
    """Epochs end to end, as EDF or FIF, marked as synthetic in the header."""
    import mne

    require_choice("export format", path.suffix[1:], ["edf", "fif"])
    joined = np.hstack(list(epochs))
    if path.suffix == ".edf":
        write_marked_edf(path, joined, SFREQ, channels, "synthetic X X synthetic")
        return
    raw = mne.io.RawArray(joined, mne_info(channels), verbose="error")
    raw.info["description"] = f"Synthetic EEG ({SIMULATED_MARK}). Not anonymous."
    with atomic_file(path) as scratch:
        raw.save(named := scratch.with_name(f"{scratch.name}_raw.fif"), verbose="error")
        named.replace(scratch)


def choose_tasks(study: Study, with_classes: str | None, numeric: str | None) -> list[Task]:
    """The named task of each kind, or the first, if the study has one."""
    chosen = []
    for name, kind in ((with_classes, "class task"), (numeric, "numeric task")):
        fitting = [
            n for n, task in study.tasks.items() if bool(task.classes) == (kind == "class task")
        ]
        if name is not None:
            require_choice(kind, name, fitting)
        chosen += fitting[:1] if name is None else [name]
    return [study.tasks[name] for name in chosen]


def training_epochs(fold: Fold, real: np.ndarray, setting: str, seed: int) -> np.ndarray:
    """The real epochs and their copies, each set in the same order."""
    keep_real, copies, kind = SETTINGS[setting]
    rng, sets, generator = np.random.default_rng(seed), [real] * keep_real, fold.generator
    for copy in range(copies):
        if kind == "noisy":
            noise = rng.standard_normal(real.shape, np.float32)
            sets.append(real + NOISE * real.std(axis=2, keepdims=True) * noise)
        else:
            codes = vary(
                generator.codes(real), generator.codebook, (5, 10)[copy % 2], 50, seed + copy
            )
            sets.append(generator.signals(codes, seed + copy))
    return np.concatenate(sets)


def _train_decoders(study: Study, tasks: list[Task], steps: int, device: str, item: tuple) -> dict:
    """By (task, decoder): held-out rows and predictions; by (task, "cam"): GREEN's Grad-CAM."""
    fold, setting = item
    known = MICROVOLTS * training_epochs(fold, signals(study, fold.train), setting, study.seed)
    new = MICROVOLTS * signals(study, fold.test)
    matrices = [
        np.concatenate([green.covariances(x[i : i + 64]) for i in range(0, len(x), 64)])
        for x in (known, new)
    ]
    origin, results = np.resize(fold.train, len(known)), dict[tuple, Any]()
    for task in tasks:
        (y, labelled), n_classes = targets(study.labels, task), len(task.classes)
        train, test = labelled[origin], labelled[fold.test]
        if not (train.any() and test.any()):
            continue
        given = y[origin][train]
        centre, spread = (0, 1) if n_classes else (given.mean(), given.std() or 1.0)
        for name in decoders.available_decoders():
            x, later = matrices if name == "green" else (known, new)
            with training.seeded(study.seed):
                scaled, where = (
                    given if n_classes else (given - centre) / spread,
                    training.torch_device(device),
                )
                network = decoders.fit_decoder(name, x[train], scaled, n_classes, steps, where)
                predicted = (
                    decoders.predict(name, network, later[test], n_classes) * spread + centre
                )
                if name == "green" and n_classes:
                    results[task.name, "cam"] = green.grad_cam(
                        network, later[test], y[fold.test][test]
                    )
            results[task.name, name] = fold.test[test], predicted, np.full(test.sum(), given.mean())
    return results


def augmentation(
    study: Study, folds: list[Fold], tasks: list[Task], steps: int, device: str
) -> tuple[pd.DataFrame, dict]:
    """Scores on real held-out epochs with subject intervals, and Grad-CAM maps by setting."""
    items = [(fold, setting) for setting in SETTINGS for fold in folds if tasks]
    done = dict(run_tasks(partial(_train_decoders, study, tasks, steps, device), items, "decoders"))
    labels, tables, maps = study.labels, [], {}
    for setting in SETTINGS:
        own = [done[index] for index, item in enumerate(items) if item[1] == setting]
        for task in tasks:
            for name in [*decoders.available_decoders(), "cam"]:
                if not (
                    found := [each[task.name, name] for each in own if (task.name, name) in each]
                ):
                    continue
                if name == "cam":
                    maps[setting] = np.mean(found, axis=0)
                    continue
                rows, predicted, guess = map(np.concatenate, zip(*found))
                groups = (labels[column].to_numpy(str)[rows] for column in ("subject", "recording"))
                held = Predictions(targets(labels, task)[0][rows], predicted, guess, *groups)
                scores = score_table(held, study.seed, ["epoch"])
                tables.append(scores.assign(task=task.name, model=name, setting=setting))
    columns = ["metric", "value", "ci_low", "ci_high", "chance", "task", "model", "setting"]
    return stack(tables, columns), maps
