"""What the factors recover, and what can be decoded from them (Turco and Houghton, 2.3)."""

from functools import partial

import numpy as np
import pandas as pd
import scipy.stats
import torch
from sklearn.decomposition import FactorAnalysis, FastICA
from sklearn.linear_model import LinearRegression
from sklearn.metrics import f1_score, r2_score
from torch import nn

from eegdr_lib.engine import run_tasks
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.scores import holm
from eegdr_lib.methods import training


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def align(
    factors: np.ndarray, states: np.ndarray, held_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Held-out states through a linear map fitted on the other trials, and R² for each state."""
    line = LinearRegression().fit(_rows(factors[~held_out]), _rows(states[~held_out]))
    aligned = line.predict(_rows(factors[held_out]))
    scores = r2_score(_rows(states[held_out]), aligned, multioutput="raw_values")
    return aligned.reshape(states[held_out].shape), scores


def pulse_times(inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
    """When each trial's inferred input is largest in size."""
    return times[np.abs(inputs).max(axis=2).argmax(axis=1)]


def explained_variance(factors: np.ndarray, data: np.ndarray) -> np.ndarray:
    """(factor, channel): the share of a channel's variance that one factor explains alone."""
    return (standardise(_rows(factors)).T @ standardise(_rows(data)) / len(_rows(data))) ** 2


def field_power(values: np.ndarray) -> np.ndarray:
    """(time,) from 0 to 1: the spread of the trial average over channels, or its size for one."""
    average = values.mean(axis=0)
    power = average.std(axis=1) if average.shape[1] > 1 else np.abs(average[:, 0])
    return (power - power.min()) / (np.ptp(power) + 1e-300)


def condition_tests(factors: np.ndarray, table: pd.DataFrame, pair: list[str]) -> pd.DataFrame:
    """Per factor, a paired t-test over subjects of its mean level in two conditions."""
    levels = (
        pd.DataFrame(factors.mean(axis=1))
        .groupby([table["condition"].values, table["subject"].values])
        .mean()
    )
    differences = (levels.loc[pair[0]] - levels.loc[pair[1]]).dropna()
    result = pd.DataFrame({"factor": differences.columns + 1, "difference": differences.mean()})
    result["subjects"], result["p_holm"] = len(differences), np.nan
    if len(differences) > 1:
        result["p_holm"] = holm(scipy.stats.ttest_1samp(differences, 0).pvalue)
    return result


def static_factors(
    data: np.ndarray, held_out: np.ndarray, count: int, seed: int
) -> dict[str, np.ndarray]:
    """ICA and factor analysis, fitted on the training trials, and noise of the same shape."""
    count, known = min(count, data.shape[2]), _rows(data[~held_out]).astype(float)
    shape = *data.shape[:2], count
    models = {
        "ica": FastICA(count, max_iter=1000, random_state=seed),
        "factor_analysis": FactorAnalysis(count, tol=1.0, random_state=seed),
    }
    sample = known[:: max(1, len(known) // 30_000)]
    found = {
        name: m.fit(sample).transform(_rows(data)).reshape(shape) for name, m in models.items()
    }
    return found | {"random": np.random.default_rng(seed).standard_normal(shape)}


class _Classifier(nn.Module):
    """Table 3. It reads the GRU's mean state, so an early response need not be remembered."""

    def __init__(self, inputs: int, classes: int) -> None:
        super().__init__()
        self.gru = nn.GRU(inputs, 64, batch_first=True)
        self.head = nn.Sequential(nn.Dropout(0.3), nn.Linear(64, classes))

    def forward(self, factors: torch.Tensor) -> torch.Tensor:
        return self.head(self.gru(factors)[0].mean(dim=1))


def _decode(
    y: np.ndarray, subjects: np.ndarray, held_out: np.ndarray, passes: int, item: tuple
) -> float:
    factors, seed = item
    x = standardise(_rows(factors), _rows(factors[~held_out])).reshape(factors.shape)
    labelled = np.concatenate([x, np.broadcast_to(y[:, None, None], (*x.shape[:2], 1))], axis=2)
    counts = np.bincount(y[~held_out], minlength=y.max() + 1)
    weights = training.tensor(1 / np.maximum(counts, 1))

    def loss(batch: torch.Tensor) -> torch.Tensor:
        return nn.functional.cross_entropy(
            network(batch[..., :-1]), batch[:, 0, -1].long(), weights
        )

    with training.seeded(seed):
        network = _Classifier(x.shape[2], len(counts))
        batches = training.split_streams(labelled[~held_out], subjects[~held_out], seed, 512, "cpu")
        training.train(
            network, loss, *batches, training.Schedule(passes, 3e-3, patience=15, min_passes=5)
        )
        predicted = training.apply(network, network, x[held_out]).argmax(axis=1)
    return float(f1_score(y[held_out], predicted, average="macro", zero_division=0))


def decode(
    sources: dict[str, np.ndarray],
    table: pd.DataFrame,
    held_out: np.ndarray,
    seeds: int,
    passes: int,
) -> pd.DataFrame:
    """model, seed, f1: macro F1 for the condition of held-out subjects' trials."""
    y, subjects = (pd.factorize(table[name], sort=True)[0] for name in ("condition", "subject"))
    runs = pd.DataFrame(
        [(name, s) for name in sources for s in range(seeds)], columns=["model", "seed"]
    )
    items = [(sources[name].astype(np.float32), seed) for name, seed in runs.to_numpy()]
    done = dict(run_tasks(partial(_decode, y, subjects, held_out, passes), items, "decoding"))
    return runs.assign(f1=pd.Series(done))
