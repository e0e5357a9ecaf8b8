"""Splits each spectrum into three parts, and scores each on a study's tasks: sources.csv.

The measured fit describes a spectrum by the brain's parameters and by the measurement's terms
(overall power, muscle, noise and filters). What it leaves over is the residual. Each part, and each
sum of parts that includes the brain's, gets the linear read-out on the folds of scores.csv.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.decomposition import PCA

from eegdr_lib.core.arrays import blocks
from eegdr_lib.core.errors import require_range
from eegdr_lib.data.tasks import Task, portions
from eegdr_lib.evaluation.effects import channel_effects
from eegdr_lib.evaluation.linear import LINEAR
from eegdr_lib.evaluation.scores import paired_test
from eegdr_lib.evaluation.validation import Fold, cross_validate, person_level
from eegdr_lib.fitting.fitted_band import choose_band
from eegdr_lib.methods.pca import SpectralPca
from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.models.catalogue import get_model
from eegdr_lib.models.measurement import measure
from eegdr_lib.results.covariates import choose_covariates
from eegdr_lib.store.keys import content_key
from eegdr_lib.store.steps import Step
from eegdr_lib.study import Study
from eegdr_lib.study.fold_latents import LatentsOfFold, all_draws, relearned_pca
from eegdr_lib.study.readouts import Readout, scored
from eegdr_lib.study.stored_tables import cached_tables, epochs_key, latents_key, stack, task_key

SOURCES = Step("sources of a score", version=1)
PARTS = (
    "brain", "measurement", "residual",
    "brain+measurement", "brain+residual", "brain+measurement+residual", "pca",
)  # fmt: skip
_COLUMNS = [
    "task", "part", "metric", "value", "ci_low", "ci_high", "chance", "p_value",
    "difference", "difference_low", "difference_high", "level", "estimator",
]  # fmt: skip
_RESIDUAL_COLUMNS = ["task", "contrast", "freq", "effect", "p_corrected", "covariates"]
_PCA = "pca_avg"
_MAX_COMPONENTS = 1000
_EPOCHS_PER_BLOCK = 2048
_Job = tuple[str, Task]  # a part and a task


def spectrum_parts(study: Study, fit: str = MEASURED) -> xr.Dataset:
    """The three parts of each epoch's spectrum, averaged over channels.

    Parameters
    ----------
    study : Study
    fit : {"ctm_map_avg", "ctm_npe_avg"}
        It must be up to date: see `ensure_measured`. The residual of the best fit is what the model
        cannot draw. That of the posterior mean also holds some of the brain and the filters.

    Returns
    -------
    xarray.Dataset
        brain(epoch, feature) has the model's parameters, and residual(epoch, freq) the spectrum
        over its fit, in dB. measurement(epoch, term) has logarithms: of the brain's mean power in
        place of the gain, of muscle and floor relative to that, and of the filters' terms.
    """
    store = study.latents(fit)
    settings = store.attrs["settings"]
    no_spectra = np.empty((0, len(study.freqs)))
    band = choose_band(no_spectra, study.freqs, settings["fmin"], settings["fmax"])
    theta, terms = store["z"].values[0], store["measurement"].values
    model = get_model("ctm")

    log_terms = np.log(terms)
    residual = np.empty((len(theta), len(band.freqs)), np.float32)
    for rows in blocks(len(theta), _EPOCHS_PER_BLOCK):
        power = model.spectrum(theta[rows], band.freqs)
        observed = study.epochs["psd"][rows].values.mean(axis=1, dtype=float)[:, band.bins]
        residual[rows] = 10 * np.log10(observed / measure(power, terms[rows], band.freqs))
        # The stored gain makes up for the size of the model's spectrum, and so would carry the
        # brain's parameters into the measurement.
        log_terms[rows, 0] += np.log(power).mean(axis=1)
    log_terms[:, 1:3] -= log_terms[:, :1]

    variables = {
        "brain": (("epoch", "feature"), theta),
        "measurement": (("epoch", "term"), log_terms),
        "residual": (("epoch", "freq"), residual),
    }
    names = {"feature": store["feature"].values, "term": store["term"].values, "freq": band.freqs}
    return xr.Dataset(variables, names)


def _features_of(study: Study, fit: str, part: str, residual_size: int) -> LatentsOfFold:
    if part == "pca":
        return relearned_pca(study, SpectralPca(freqs=study.freqs))
    parts = spectrum_parts(study, fit)
    names = part.split("+")
    fitted_columns = [parts[name].values for name in names if name != "residual"]
    if "residual" not in names:
        return lambda _: np.hstack(fitted_columns)
    residual = parts["residual"].values.astype(float)

    def with_residual_components(held_out: np.ndarray) -> np.ndarray:
        training = residual[~held_out]
        size = min(residual_size, len(training) - 1, training.shape[1])
        pca = PCA(max(size, 1), svd_solver="covariance_eigh").fit(training)
        return np.hstack([*fitted_columns, pca.transform(residual)])

    return with_residual_components


def _score_part(study: Study, fit: str, residual_size: int, jobs: list[_Job]) -> list[pd.DataFrame]:
    """For jobs of one part, the rows of `cross_validate`."""
    part, _ = jobs[0]
    features_of_fold = _features_of(study, fit, part, residual_size)

    def folds() -> Iterator[Fold]:
        for draw, masks in enumerate(all_draws(study)):
            for held_out in masks:
                yield Fold(draw, held_out, features_of_fold(held_out))

    labels = study.labels
    permutations = study.by_profile(quick=199, full=999)
    level_by_task = {task: person_level(labels, task) for _, task in jobs}
    table_by_task = {task: pd.DataFrame() for task in level_by_task}  # if no fold can test it
    for level in sorted(set(level_by_task.values())):
        tasks = [task for task in level_by_task if level_by_task[task] == level]
        table = cross_validate(folds(), labels, tasks, None, permutations, study.seed, [level])
        if len(table):
            # Stored tables hold only numbers and text, so each array is written in hexadecimal.
            table["influence"] = [array.tobytes().hex() for array in table["influence"]]
            table_by_task |= {task: table[table["task"] == task.name] for task in tasks}
    return list(table_by_task.values())


def _scores_of_parts(study: Study, fit: str, residual_size: int) -> list[dict]:
    """Rows as from `scored`, with `part`. Those that scores.csv has too are not computed twice."""
    part_of_method = {fit: "brain"} | ({_PCA: "pca"} if _PCA in study.methods() else {})
    rows = scored(study, list(part_of_method), Readout()).to_dict("records")
    rows = [row | {"part": part_of_method[row["method"]]} for row in rows]

    shared = content_key(epochs_key(study), all_draws(study), latents_key(study, fit))
    shared = content_key(shared, study.settings.profile, LINEAR.version)
    inputs = {}
    for task in study.tasks.values():
        labels_key = task_key(study, task)
        for part in PARTS:
            if part not in part_of_method.values():
                size = residual_size if "residual" in part else None
                inputs[part, task] = [shared, part, size, labels_key]
    compute = partial(_score_part, study, fit, residual_size)
    tables = cached_tables(study, SOURCES, inputs, compute, batch_of=lambda job: job[0])
    for (part, _), table in tables.items():
        for row in table.to_dict("records"):
            influence = np.frombuffer(bytes.fromhex(row["influence"]))
            rows.append(row | {"part": part, "influence": influence})
    return rows


def source_table(study: Study, fit: str = MEASURED, residual_size: int = 8) -> pd.DataFrame:
    """How well each part of the spectrum predicts each task, alone and added to the brain's.

    Scores are per person, or per recording for a label that changes within a person.

    Parameters
    ----------
    study : Study
    fit : str
        As for `spectrum_parts`.
    residual_size : int
        The residual's principal components, which are learned in each fold's training subjects.

    Returns
    -------
    DataFrame
        The rows of sources.csv. `difference` is the score minus that of the brain's parameters,
        with the 95% interval of a paired test.
    """
    require_range("residual_size", residual_size, 1, _MAX_COMPONENTS)
    if not study.tasks:
        return pd.DataFrame(columns=_COLUMNS)
    scores = _scores_of_parts(study, fit, int(residual_size))
    rows = []
    for task in study.tasks.values():
        wanted = task.name, person_level(study.labels, task)
        task_scores = [score for score in scores if (score["task"], score["level"]) == wanted]
        brain_scores = {score["metric"]: score for score in task_scores if score["part"] == "brain"}
        for score in sorted(task_scores, key=lambda score: PARTS.index(score["part"])):
            if score["part"] != "brain":
                test = paired_test(score, brain_scores[score["metric"]])
                score["difference"] = test["difference"]
                score["difference_low"], score["difference_high"] = test["ci_low"], test["ci_high"]
            rows.append(score)
    return pd.DataFrame(rows, columns=_COLUMNS).assign(estimator=fit)


def residual_effects(
    study: Study, fit: str = MEASURED, covariates: Sequence[str] | str | None = ()
) -> pd.DataFrame:
    """How the residual differs with each task at each frequency, with people as the unit.

    The test is that of `evaluation.channel_effects`, with frequencies in place of channels.

    Parameters
    ----------
    study : Study
    fit : str
        As for `spectrum_parts`.
    covariates : list of str, or that as text
        As for `choose_covariates`.

    Returns
    -------
    DataFrame
        The rows of residuals.csv: the `effect` in dB, and a p-value that is corrected over the
        frequencies of one contrast.
    """
    table = study.table(fit)
    adjust_for = choose_covariates(table, covariates)
    residual = spectrum_parts(study, fit)["residual"].to_pandas().astype(float)
    by_recording = residual.groupby(portions(study.labels).to_numpy(), sort=False).mean()
    tables = []
    for task in study.tasks.values():
        effects = channel_effects(table, task, by_recording.to_numpy(), adjust_for, study.seed)
        others = ", ".join(name for name in adjust_for if name != task.name)
        for contrast, (effect, p_values) in effects.items():
            rows = pd.DataFrame(
                {"freq": residual.columns, "effect": effect, "p_corrected": p_values}
            )
            tables.append(rows.assign(task=task.name, contrast=contrast, covariates=others))
    return stack(tables, _RESIDUAL_COLUMNS)
