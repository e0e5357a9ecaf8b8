"""Metrics of distances between epochs (Heiler 2025, 3.6), a block of rows at a time."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from eegdr_lib.arrays import blocks

NEIGHBOURS = 10
_ROWS = 128


def standardise(z: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
    """By the mean and deviation of `reference`, or its own. A constant dimension becomes 0."""
    reference = z if reference is None else reference
    mean, spread = reference.mean(axis=0, dtype=float), reference.std(axis=0, dtype=float)
    scaled = z - mean.astype(z.dtype)
    scaled /= np.where(spread > 1e-12 * np.abs(mean), spread, np.inf).astype(z.dtype)
    return scaled


def _distance_rows(z: np.ndarray) -> Iterator[np.ndarray]:
    """Rows of the Euclidean distance matrix. A point's distance to itself is exactly 0."""
    z = z - z.mean(axis=0, dtype=float)
    squares = np.einsum("ij,ij->i", z, z)
    for rows in blocks(len(z), _ROWS):
        block = np.sqrt(np.maximum(squares[rows, None] + squares - 2 * z[rows] @ z.T, 0))
        np.fill_diagonal(block[:, rows], 0)
        yield block


def _nearest(distances: np.ndarray, first_row: int, k: int) -> np.ndarray:
    others = distances.copy()
    np.fill_diagonal(others[:, first_row:], np.inf)
    return np.argpartition(others, k - 1, axis=1)[:, :k].copy()


def _rank_excess(distances: np.ndarray, chosen: np.ndarray, k: int) -> float:
    """How far beyond the k nearest the `chosen` columns rank. Ties share their mean rank."""
    limits, ordered = np.take_along_axis(distances, chosen, axis=1), np.sort(distances, axis=1)
    ranks = [
        (np.maximum(row.searchsorted(limit), 1) + row.searchsorted(limit, "right") - 1) / 2
        for row, limit in zip(ordered, limits)
    ]
    return float(np.maximum(np.array(ranks) - k, 0).sum())


def _cosines(products: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.maximum(products.diagonal(), 0))
    return products / np.maximum(np.outer(lengths, lengths), 1e-300)


def _distance_correlations(products: np.ndarray, sums: np.ndarray, n: int) -> np.ndarray:
    return _cosines(products - np.outer(sums, sums) / (n * (n - 1)))


def preservation(reference: np.ndarray, z: np.ndarray) -> dict[str, float]:
    """Trustworthiness and continuity (Venna and Kaski 2001), distance correlation, their mean."""
    n = len(z)
    k = min(NEIGHBOURS, (n - 1) // 2)
    intrusions = omissions = 0.0
    products, sums = np.zeros((2, 2)), np.zeros(2)
    for rows, original, latent in zip(
        blocks(n, _ROWS), _distance_rows(reference), _distance_rows(z)
    ):
        intrusions += _rank_excess(original, _nearest(latent, rows.start, k), k)
        omissions += _rank_excess(latent, _nearest(original, rows.start, k), k)
        both = np.stack([original.ravel(), latent.ravel()])
        products, sums = products + both @ both.T, sums + both.sum(axis=1)
    worst = n * k * (2 * n - 3 * k - 1) / 2
    scores = {
        "trustworthiness": 1 - intrusions / worst,
        "continuity": 1 - omissions / worst,
        "distance_correlation": float(_distance_correlations(products, sums, n)[0, 1]),
    }
    return scores | {"geometry_composite": sum(scores.values()) / 3}


def _median_squared_distance(z: np.ndarray) -> float:
    upper = [
        block[np.arange(len(z)) > np.arange(rows.start, rows.stop)[:, None]] ** 2
        for rows, block in zip(blocks(len(z), _ROWS), _distance_rows(z))
    ]
    return float(np.median(np.concatenate(upper), overwrite_input=True)) + 1e-300


def _linear_agreement(
    one: tuple[np.ndarray, ...], other: tuple[np.ndarray, ...]
) -> dict[str, float]:
    """From the left singular vectors and singular values of two centred latents."""
    (u, s), (v, t) = one, other
    overlap, k = u.T @ v, min(len(s), len(t))
    weighted = s[:, None] * overlap * t
    scale = np.linalg.norm(s[:k]) * np.linalg.norm(t[:k]) + 1e-300
    spanned = overlap[np.ix_(s > 1e-7 * s[0], t > 1e-7 * t[0])]
    return {
        "linear_cka": np.sum(weighted**2) / (np.linalg.norm(s**2) * np.linalg.norm(t**2) + 1e-300),
        "cca": min(1.0, float(np.linalg.norm(spanned, 2))) if spanned.size else 0.0,
        "procrustes": 1 - (np.linalg.norm(weighted[:k, :k], "nuc") / scale) ** 2,
    }


def similarity(names: Sequence[str], latents: Sequence[np.ndarray]) -> pd.DataFrame:
    """method_a, method_b, metric, value for each pair of latents (n, d) of the same epochs."""
    n, m = len(latents[0]), len(latents)
    k, medians = min(NEIGHBOURS, n - 1), [_median_squared_distance(z) for z in latents]
    distance_products, distance_sums = np.zeros((m, m)), np.zeros(m)
    kernel_products, kernel_rows = np.zeros((m, m)), np.zeros((m, n))
    neighbours = np.empty((m, n, k), int)
    for rows, *pieces in zip(blocks(n, _ROWS), *map(_distance_rows, latents)):
        neighbours[:, rows] = [_nearest(piece, rows.start, k) for piece in pieces]
        flat = np.reshape(pieces, (m, -1))
        distance_products += flat @ flat.T
        distance_sums += flat.sum(axis=1)
        flat = np.exp(flat**2 / (-2 * np.array(medians)[:, None]))
        kernel_products += flat @ flat.T
        kernel_rows[:, rows] = flat.reshape(m, -1, n).sum(axis=2)
    totals = kernel_rows.sum(axis=1)
    centring = np.outer(totals, totals) / n**2 - 2 / n * kernel_rows @ kernel_rows.T
    rbf = _cosines(kernel_products + centring)
    geometry = _distance_correlations(distance_products, distance_sums, n)
    axes = [np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[:2] for z in latents]
    table = []
    for a, b in combinations(range(m), 2):
        shared = (neighbours[a][:, :, None] == neighbours[b][:, None, :]).sum(axis=(1, 2))
        values = _linear_agreement(axes[a], axes[b]) | {
            "rbf_cka": rbf[a, b],
            "distance_geometry": geometry[a, b],
            "knn_jaccard": np.mean(shared / (2 * k - shared)),
        }
        table += [(names[a], names[b], metric, float(value)) for metric, value in values.items()]
    return pd.DataFrame(table, columns=["method_a", "method_b", "metric", "value"])
