"""The evaluation functions applied to a study: per method and fold, in parallel, and cached."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eegdr_lib import storage
from eegdr_lib.arrays import blocks
from eegdr_lib.data.tasks import Task
from eegdr_lib.errors import InputError, require_choice, require_range
from eegdr_lib.evaluation import confounds, scores
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.scores import Predictions
from eegdr_lib.methods.registry import BENCHMARK
from eegdr_lib.parameters import parse_list
from eegdr_lib.results.cache import cached_table, cached_tables, depends_on, stack
from eegdr_lib.study import Study

SCORE_COLUMNS = [
    "method",
    "task",
    "readout",
    "level",
    "metric",
    "value",
    "ci_low",
    "ci_high",
    "chance",
]
_RECIPES = {"linear": 1, "mlp": 1}  # part of the cache keys: raise one when its predictions change


def compared_methods(study: Study, group: str | None = None) -> list[str]:
    if methods := study.methods(group):
        return methods
    chapters = dict.fromkeys(e.chapter for e in BENCHMARK.values() if group in (None, e.group))
    raise InputError(
        f"There are no up-to-date latents to compare. Run one of these chapters first: "
        f"{', '.join(chapters)}."
    )


def fold_latents(study: Study, method: str, fold: int) -> np.ndarray:
    import zarr  # opening the whole store would also read every epoch's name

    z = zarr.open_array(study.path / f"latents/{method}.zarr/z", mode="r", zarr_format=2)
    return z[min(fold, z.shape[0] - 1)]


def targets(labels: pd.DataFrame, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Class numbers or values, and which of them are known."""
    if not task.classes:
        return labels[task.name].to_numpy(float), labels[task.name].notna().to_numpy()
    numbers = pd.Index(task.classes).get_indexer(labels[task.name])
    return numbers, numbers >= 0


def recording_spectra(study: Study) -> pd.DataFrame:
    """(recording, freq): power averaged over channels and epochs."""
    psd = study.epochs["psd"]
    means = np.concatenate([psd[rows].values.mean(axis=1) for rows in blocks(len(psd), 2048)])
    table = pd.DataFrame(means, columns=psd["freq"].values, dtype=float)
    return table.groupby(study.labels["recording"].to_numpy(), sort=False).mean()


def nuisances(study: Study) -> pd.DataFrame:
    """(recording, nuisance)."""
    spectra, used = recording_spectra(study), study.recordings.query("status == 'used'")
    return confounds.nuisance_table(spectra.to_numpy(), spectra.columns.to_numpy(), used)


@dataclass(frozen=True)
class Readout:
    name: str = "linear"
    trials: int = 0
    passes: int = 0
    device: str = "auto"

    def __post_init__(self) -> None:
        require_choice("readout", self.name, ["linear", "mlp"])
        if self.name == "mlp":
            require_range("trials", self.trials, 1, 10_000)
            require_range("readout_passes", self.passes, 1, 10_000)


def choose_readouts(
    study: Study, names: Any, trials: int | None, passes: int | None, device: str
) -> list[Readout]:
    """From a chapter's parameters, where None is the profile's choice."""
    trials = study.by_profile(quick=2, full=50) if trials is None else trials
    passes = study.by_profile(quick=30, full=100) if passes is None else passes
    chosen = dict.fromkeys(parse_list(names) or [""])
    return [Readout(n, trials, passes, device) if n == "mlp" else Readout(n) for n in chosen]


def _features(
    study: Study, item: tuple[str, int], train: np.ndarray, test: np.ndarray, removed: Any
) -> tuple[np.ndarray, np.ndarray]:
    z = fold_latents(study, *item).astype(np.float32, copy=False)
    if removed is not None:
        z = confounds.regress_out(z, removed, train).astype(np.float32)
    z, new = z[train], z[test]
    return standardise(z), standardise(new, z)


def _predict_fold(
    study: Study, task: Task, readout: Readout, removed: np.ndarray | None, item: tuple[str, int]
) -> pd.DataFrame:
    (method, fold), labels = item, study.labels
    (y, known), held_out = targets(labels, task), study.held_out[fold]
    train, test = known & ~held_out, known & held_out
    x, new = _features(study, item, train, test, removed)
    data = x, y[train], pd.factorize(labels["subject"][train], sort=True)[0], new, len(task.classes)
    if readout.name == "linear":
        from eegdr_lib.evaluation.linear import predict_linear

        predicted = predict_linear(*data)
    else:
        from eegdr_lib.evaluation.mlp import Search, predict_mlp

        inputs = depends_on(study, [method])
        key = storage.fingerprint(inputs, task.name, fold, readout.passes, _RECIPES["mlp"])
        search = Search(readout.trials, readout.passes, study.seed, readout.device)
        predicted = predict_mlp(*data, search, study.path / f"cache/searches/{key}.json")
    table = pd.DataFrame(predicted).add_prefix("predicted_")
    return table.assign(epoch=np.flatnonzero(test), guess=y[train].mean())


def predict(
    study: Study, methods: Sequence[str], task: Task, readout: Readout, without: Any = None
) -> dict[str, Predictions]:
    """Held-out predictions of each method. `without` is a column of `nuisances` to regress out."""
    labels, (y, known) = study.labels, targets(study.labels, task)
    folds = [
        n for n, out in enumerate(study.held_out) if (known & out).any() and (known & ~out).any()
    ]
    removed = None if without is None else confounds.as_columns(without[labels["recording"]])
    nuisance = getattr(without, "name", None)
    settings = task.name, readout.trials, readout.passes, _RECIPES[readout.name], nuisance
    inputs = {method: depends_on(study, [method]) for method in methods}
    work = {
        (method, fold): [inputs[method], fold, settings] for method in methods for fold in folds
    }
    function = partial(_predict_fold, study, task, readout, removed)
    tables = cached_tables(study, f"{readout.name} read-out", work, function)
    result = {}
    for method in methods:
        table = pd.concat([tables[method, fold] for fold in folds]).sort_values("epoch")
        rows, predicted = table["epoch"].to_numpy(), table.filter(like="predicted_").to_numpy()
        result[method] = Predictions(
            y[rows],
            predicted if task.classes else predicted[:, 0],
            table["guess"].to_numpy(),
            *(pd.factorize(labels[name], sort=True)[0][rows] for name in ("subject", "recording")),
        )
    return result


def score_methods(
    study: Study, methods: Sequence[str], readouts: Sequence[Readout]
) -> pd.DataFrame:
    """The rows of scores.csv."""
    tables = [
        scores.score_table(p, study.seed).assign(
            method=method, task=task.name, readout=readout.name
        )
        for readout in readouts
        for task in study.tasks.values()
        for method, p in predict(study, methods, task, readout).items()
    ]
    return stack(tables, SCORE_COLUMNS)


def compare_pairs(
    study: Study, methods: Sequence[str], readouts: Sequence[Readout]
) -> pd.DataFrame:
    """Paired tests per epoch-level score; each task and read-out is one family for Holm."""
    tables = [
        scores.paired_tests(predict(study, methods, task, readout), study.seed).assign(
            task=task.name, readout=readout.name
        )
        for readout in readouts
        for task in study.tasks.values()
        if len(methods) > 1
    ]
    return stack(
        tables, ["task", "readout", "method_a", "method_b", "difference", "p_value", "p_holm"]
    )


def headline_metric(task: Task) -> str:
    return "balanced_accuracy" if task.classes else "r2"


def recording_scores(study: Study, task: Task, without: Any = None) -> pd.Series:
    """Each method's headline score per recording, with the linear read-out."""
    found = predict(study, compared_methods(study), task, Readout(), without)
    per_recording = {method: p.at("recording") for method, p in found.items()}
    return pd.Series(
        {
            method: scores.weighted_metrics(p, np.ones((1, len(p.truth))))[headline_metric(task)][0]
            for method, p in per_recording.items()
        }
    )


def screen_confounds(study: Study) -> pd.DataFrame:
    """The rows of confounds.csv."""

    def compute() -> pd.DataFrame:
        first = ~study.labels["recording"].duplicated().to_numpy()
        labels, held_out, table = study.labels[first], study.held_out[:, first], nuisances(study)
        tables = []
        for task in study.tasks.values():
            (y, known), best = targets(labels, task), recording_scores(study, task).max()
            data = table[known], y[known], labels["subject"].to_numpy()[known], held_out[:, known]
            found = confounds.screen(*data, len(task.classes), best, study.seed)
            tables.append(found.assign(task=task.name))
        return stack(
            tables, ["task", "nuisance", "value", "p_value", "flagged", "chance", "best_method"]
        )

    return cached_table(study, "confounds", depends_on(study, compared_methods(study)), compute)
