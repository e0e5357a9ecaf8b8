"""Encoding each band with each model, and what the latents say about seizures (Kamm 2025, 3.5)."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from eegdr_lib.companions.common import correlation
from eegdr_lib.companions.seizure_vae.network import Autoencoder, fit_autoencoder
from eegdr_lib.companions.seizure_vae.segments import Segments
from eegdr_lib.engine import run_tasks
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.scores import Predictions, score_table
from eegdr_lib.methods import training

MODELS = ("vae", "dae", "pca")


@dataclass(frozen=True)
class Recipe:
    length: int  # samples in a crop
    size: int
    passes: int
    seed: int
    device: str = "auto"


@dataclass
class Encoding:
    """Of the middle second of every segment."""

    z: np.ndarray
    rebuilt: np.ndarray | None = None  # held-out segments only
    curves: xr.Dataset = field(default_factory=xr.Dataset)


def middle(signals: np.ndarray, length: int) -> np.ndarray:
    start = (signals.shape[-1] - length) // 2
    return signals[..., start : start + length]


def _encode(recipe: Recipe, groups: np.ndarray, held_out: np.ndarray, item: tuple) -> Encoding:
    model, signals = item
    crops, known = middle(signals, recipe.length), signals[~held_out]
    if model == "log_power":
        return Encoding(np.log(np.mean(crops**2, axis=1, keepdims=True) + 1e-6))
    if model == "pca":
        whole = known.shape[1] // recipe.length * recipe.length
        rows = known[:, :whole].reshape(-1, recipe.length).astype(float)
        pca = PCA(min(recipe.size, *rows.shape), svd_solver="covariance_eigh").fit(rows)
        return Encoding(pca.transform(crops), pca.inverse_transform(pca.transform(crops[held_out])))
    with training.seeded(recipe.seed):
        network = Autoencoder(recipe.length, float(known.std()), model == "vae", recipe.size)
        device = training.torch_device(recipe.device)
        history = fit_autoencoder(
            known, groups[~held_out], network, recipe.passes, recipe.seed, device
        )
        z = training.apply(network, network.encode, crops)
        return Encoding(z, training.apply(network, network.decode, z[held_out]), history.dataset())


def encode_all(
    segments: Segments, bands: list[str], recipe: Recipe
) -> dict[tuple[str, str], Encoding]:
    """By (model, band). `log_power` is one number for each segment."""
    keys = [(model, band) for model in (*MODELS, "log_power") for band in bands]
    items = [(model, segments.signals[:, bands.index(band)]) for model, band in keys]
    work = partial(_encode, recipe, segments.group, segments.held_out)
    done = dict(run_tasks(work, items, "autoencoders"))
    return {key: done[index] for index, key in enumerate(keys)}


def reconstruction_table(
    segments: Segments, encodings: dict, bands: list[str], length: int
) -> pd.DataFrame:
    """Held-out MSE in µV² and correlation, per band and for the bands' sum (`full`)."""
    originals, rows = middle(segments.signals[segments.held_out], length), []
    for model in MODELS:
        rebuilt = [encodings[model, band].rebuilt for band in bands]
        for index, (band, copy) in enumerate(zip([*bands, "full"], [*rebuilt, sum(rebuilt)])):
            rows.append(("mse", np.mean((copy - originals[:, index]) ** 2), model, band))
            rows.append(("pcc", correlation(copy, originals[:, index]).mean(), model, band))
    return pd.DataFrame(rows, columns=["metric", "value", "model", "band"])


def separation(
    z: np.ndarray, seizure: np.ndarray, seed: int, draws: int = 1000
) -> dict[str, float]:
    """The scatter trace ratio, and mean distances between the centroids of random subsets."""
    classes, rng = [z[~seizure], z[seizure]], np.random.default_rng(seed)
    between = sum(len(own) * np.sum((own.mean(axis=0) - z.mean(axis=0)) ** 2) for own in classes)
    within = sum(np.sum((own - own.mean(axis=0)) ** 2) for own in classes)
    size = max(1, min(map(len, classes)) // 2)

    def centroids(own: np.ndarray) -> np.ndarray:
        chosen = rng.permuted(np.tile(np.arange(len(own)) < size, (draws, 1)), axis=1)
        return chosen.astype(own.dtype) @ own / size

    pairs = {"background": (0, 0), "seizure": (1, 1), "between": (0, 1)}
    return {"trace_ratio": between / within} | {
        f"centroid_distance_{name}": np.linalg.norm(
            centroids(classes[a]) - centroids(classes[b]), axis=1
        ).mean()
        for name, (a, b) in pairs.items()
    }


def delong(
    truth: np.ndarray, one: np.ndarray, other: np.ndarray, clusters: np.ndarray | None = None
) -> float:
    """Two-sided p that two scores of the same cases have equal AUC (DeLong et al. 1988).

    With `clusters`, deviations are summed within each before squaring, so that segments of one
    subject do not count as independent.
    """
    placements = np.zeros(len(truth))
    for score, sign in ((one, 1), (other, -1)):
        ranks = scipy.stats.rankdata(score)
        for side in (truth, ~truth):
            below = (ranks[side] - scipy.stats.rankdata(score[side])) / np.sum(~side)
            placements[side] += sign * (below if side is truth else 1 - below)
    difference = placements[truth].mean()
    if clusters is None:
        variance = sum(placements[side].var(ddof=1) / side.sum() for side in (truth, ~truth))
    else:
        deviations = (placements - difference) / np.where(truth, truth.sum(), np.sum(~truth))
        sums = np.bincount(np.unique(clusters, return_inverse=True)[1], deviations)
        variance = np.sum(sums**2) * len(sums) / (len(sums) - 1) if len(sums) > 1 else np.nan
    if variance == 0:
        return float(difference == 0)
    return float(2 * scipy.stats.norm.sf(abs(difference) / np.sqrt(variance)))


def classifier_scores(z: np.ndarray, segments: Segments) -> dict[str, np.ndarray]:
    """Held-out scores of classifiers that are trained on the other subjects."""
    train, y = ~segments.held_out, segments.seizure[~segments.held_out]
    x = standardise(z, z[train])
    logistic = LogisticRegression(class_weight="balanced", max_iter=2000).fit(x[train], y)
    neighbours = KNeighborsClassifier(int(np.sqrt(len(y)))).fit(z[train], y)
    return {
        "logistic": logistic.decision_function(x[~train]),
        "knn": neighbours.predict_proba(z[~train])[:, 1],
        "lda": LinearDiscriminantAnalysis().fit(x[train], y).transform(x[~train])[:, 0],
    }


def latent_table(segments: Segments, encodings: dict, scores: dict, seed: int) -> pd.DataFrame:
    """Separation, AUC with its interval over subjects, and DeLong's test against PCA."""
    truth, groups = segments.seizure[segments.held_out], segments.group[segments.held_out]
    rows = []
    for (model, band), encoding in encodings.items():
        found = separation(encoding.z[segments.held_out], truth, seed)
        rows += [(metric, value, model, band, np.nan, np.nan) for metric, value in found.items()]
        for name in ("logistic", "knn"):
            own, baseline = scores[model, band][name], scores["pca", band][name]
            held = Predictions(truth.astype(int), np.c_[-own, own], own, groups, groups)
            auc = score_table(held, seed, ["epoch"]).set_index("metric").loc["roc_auc"]
            rows.append((f"auc_{name}", auc["value"], model, band, auc["ci_low"], auc["ci_high"]))
            for suffix, clusters in (
                {"": None, "_clustered": groups}.items() if model != "pca" else ()
            ):
                p_value = delong(truth, own, baseline, clusters)
                rows.append((f"delong_p_{name}{suffix}", p_value, model, band, np.nan, np.nan))
    return pd.DataFrame(rows, columns=["metric", "value", "model", "band", "ci_low", "ci_high"])
