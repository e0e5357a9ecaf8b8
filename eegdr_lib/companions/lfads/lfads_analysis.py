"""What the factors recover, and what can be decoded from them (Turco and Houghton, 2.3).

Factors are the few time courses by which LFADS explains a trial. For simulated trials they are
compared with the true states of the Lorenz system. For any trials, they are tested for differences
between conditions, and a classifier tries to read the condition from them.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import scipy.stats
import torch
from scipy.ndimage import gaussian_filter1d
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.metrics import r2_score
from torch import nn

from eegdr_lib.companions.paired import PairedScores, paired_scores
from eegdr_lib.core.engine import run_all
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.scores import holm, mean_ratio
from eegdr_lib.nn import training


def _rows(values: np.ndarray) -> np.ndarray:
    """(trial, time, feature) -> (trial x time, feature)."""
    return values.reshape(-1, values.shape[-1])


def align(
    factors: np.ndarray, states: np.ndarray, held_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Held-out states through a linear map that is fitted on the other trials.

    Parameters
    ----------
    factors : ndarray, shape (n, time, factor)
    states : ndarray, shape (n, time, state)
    held_out : ndarray of bool, shape (n,)

    Returns
    -------
    aligned : ndarray, shape (held out, time, state)
    r2 : ndarray, shape (state,)
    """
    regression = LinearRegression().fit(_rows(factors[~held_out]), _rows(states[~held_out]))
    aligned = regression.predict(_rows(factors[held_out]))
    r2 = r2_score(_rows(states[held_out]), aligned, multioutput="raw_values")
    return aligned.reshape(states[held_out].shape), r2


def linear_estimates(
    data: np.ndarray, states: np.ndarray, held_out: np.ndarray
) -> dict[str, np.ndarray]:
    """The held-out states as linear methods estimate them, from as many principal components.

    Parameters
    ----------
    data : ndarray, shape (n, time, channel)
    states, held_out
        As for `align`.

    Returns
    -------
    {method: ndarray (held out, time, state)}
        By `PCA`; by `smoothing and PCA`, with the Gaussian width that is best on the other trials;
        and by a `supervised filter`, a ridge regression of the true states on the whole trial.
    """
    pca = PCA(states.shape[2], svd_solver="covariance_eigh").fit(_rows(data[~held_out]))
    components = (data - pca.mean_) @ pca.components_.T

    def training_r2(factors: np.ndarray) -> float:
        X = _rows(factors[~held_out])
        y = _rows(states[~held_out])
        return LinearRegression().fit(X, y).score(X, y)

    widths = np.geomspace(0.5, data.shape[1] / 4, 12)
    smoothings = (gaussian_filter1d(components, width, axis=1) for width in widths)
    smoothed = max(smoothings, key=training_r2)

    flat_components = components.reshape(len(data), -1)
    flat_states = states.reshape(len(data), -1)
    ridge = RidgeCV(np.logspace(0, 5, 11)).fit(flat_components[~held_out], flat_states[~held_out])
    filtered = ridge.predict(flat_components).reshape(states.shape)

    estimates = {"PCA": components, "smoothing and PCA": smoothed, "supervised filter": filtered}
    return {method: align(estimate, states, held_out)[0] for method, estimate in estimates.items()}


def linear_recovery(data: np.ndarray, states: np.ndarray, held_out: np.ndarray) -> pd.DataFrame:
    """What linear methods recover of the states, from as many principal components.

    Parameters
    ----------
    data, states, held_out
        As for `linear_estimates`.

    Returns
    -------
    DataFrame (state, method)
        The held-out R² of each of `linear_estimates`.
    """
    r2 = {
        method: r2_score(_rows(states[held_out]), _rows(estimate), multioutput="raw_values")
        for method, estimate in linear_estimates(data, states, held_out).items()
    }
    return pd.DataFrame(r2)


def _moments(values: np.ndarray) -> np.ndarray:
    """(trial, 2): each trial's mean and mean square, which give the variance of any set of them."""
    return np.c_[values.mean(axis=(1, 2)), np.mean(values**2, axis=(1, 2))].astype(float)


def _variance(moments: np.ndarray) -> float:
    mean, mean_square = moments.mean(axis=0)
    return mean_square - mean**2


def paired_reconstruction(
    data: np.ndarray, rebuilt: dict, subjects: np.ndarray, unit: str = "subject"
) -> PairedScores:
    """The share of the trials' variance that each model rebuilds, paired by subject.

    Parameters
    ----------
    data : ndarray, shape (n, time, channel)
    rebuilt : {model: ndarray like `data`}
    subjects : ndarray, shape (n,)
    unit : str
        What one of `subjects` is called.

    Returns
    -------
    PairedScores
        For `against_controls`.
    """
    data_moments = _moments(data)

    def r2(error_moments: np.ndarray, kept: np.ndarray) -> float:
        return 1 - _variance(error_moments[kept]) / _variance(data_moments[kept])

    errors = {model: _moments(data - values) for model, values in rebuilt.items()}
    return paired_scores(errors, subjects, r2, unit=unit)


def condition_tests(factors: np.ndarray, table: pd.DataFrame, pair: list[str]) -> pd.DataFrame:
    """Per factor, a paired t-test over subjects of its mean level in two conditions.

    Parameters
    ----------
    factors : ndarray, shape (n, time, factor)
    table : DataFrame
        A `subject` and a `condition` for each trial.
    pair : list of str

    Returns
    -------
    DataFrame
        `factor`, `difference`, `subjects` and `p_holm`.
    """
    keys = [table["condition"].to_numpy(), table["subject"].to_numpy()]
    levels = pd.DataFrame(factors.mean(axis=1)).groupby(keys).mean()
    differences = (levels.loc[pair[0]] - levels.loc[pair[1]]).dropna()
    result = pd.DataFrame({"factor": differences.columns + 1, "difference": differences.mean()})
    result["subjects"] = len(differences)
    result["p_holm"] = np.nan
    if len(differences) > 1:
        result["p_holm"] = holm(scipy.stats.ttest_1samp(differences, 0).pvalue)
    return result


class _Classifier(nn.Module):
    """The paper's Table 3. It averages the GRU's states, so that early responses count too."""

    def __init__(self, inputs: int, classes: int) -> None:
        super().__init__()
        self.gru = nn.GRU(inputs, 64, batch_first=True)
        self.head = nn.Sequential(nn.Dropout(0.3), nn.Linear(64, classes))

    def forward(self, factors: torch.Tensor) -> torch.Tensor:
        gru_states, _ = self.gru(factors)
        return self.head(gru_states.mean(dim=1))


def _held_out_classes(
    y: np.ndarray, subjects: np.ndarray, held_out: np.ndarray, passes: int, job: tuple
) -> np.ndarray:
    factors, seed = job
    X = standardise(_rows(factors), _rows(factors[~held_out])).reshape(factors.shape)
    # A batch is a single array, so each trial carries its class as a last feature.
    class_feature = np.broadcast_to(y[:, None, None], (*X.shape[:2], 1))
    labelled = np.concatenate([X, class_feature], axis=2)
    class_counts = np.bincount(y[~held_out], minlength=y.max() + 1)
    class_weights = training.tensor(1 / np.maximum(class_counts, 1))

    def loss(batch: torch.Tensor) -> torch.Tensor:
        target = batch[:, 0, -1].long()
        return nn.functional.cross_entropy(network(batch[..., :-1]), target, class_weights)

    with training.seeded(seed):
        network = _Classifier(X.shape[2], len(class_counts))
        batches, validation = training.split_streams(
            labelled[~held_out], subjects[~held_out], seed, batch_size=512, device="cpu"
        )
        schedule = training.Schedule(passes, 3e-3, patience=15, min_passes=5)
        training.train(network, loss, batches, validation, schedule)
        return training.apply(network, network, X[held_out]).argmax(axis=1)


def predict_conditions(
    sources: dict, table: pd.DataFrame, held_out: np.ndarray, seeds: int, passes: int
) -> dict[str, np.ndarray]:
    """The condition of held-out subjects' trials, as a GRU classifier reads it from each source.

    Parameters
    ----------
    sources, table, held_out, seeds, passes
        As for `decode`.

    Returns
    -------
    {name: ndarray (seed, held out)}
    """
    y, conditions = pd.factorize(table["condition"], sort=True)
    subjects = pd.factorize(table["subject"], sort=True)[0]
    jobs = [
        (sources[name].astype(np.float32), seed) for name, seed in product(sources, range(seeds))
    ]
    predict = partial(_held_out_classes, y, subjects, held_out, passes)
    classes = np.reshape(run_all(predict, jobs, "decoding"), (len(sources), seeds, -1))
    return dict(zip(sources, conditions.to_numpy()[classes]))


def _macro_f1(truth: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """For each seed of `predicted` (seed, trial), over the conditions that it or the truth has.

    scikit-learn's `f1_score` gives the same, but is too slow to call for each seed and subject.
    """
    conditions = np.array(sorted({*truth, *predicted.flat}))[:, None, None]
    is_true = truth == conditions
    is_predicted = predicted == conditions  # (condition, seed, trial)
    hits = np.sum(is_true & is_predicted, axis=2)
    sizes = is_true.sum(axis=2) + is_predicted.sum(axis=2)
    return mean_ratio(2 * hits.T, sizes.T)


def paired_f1(
    predictions: dict, truth: np.ndarray, subjects: np.ndarray, unit: str = "subject"
) -> tuple[pd.DataFrame, PairedScores]:
    """The macro F1 of each seed, and its mean over the seeds paired by subject.

    Parameters
    ----------
    predictions : dict
        From `predict_conditions`.
    truth, subjects : ndarray, shape (held out,)
    unit : str
        What one of `subjects` is called.

    Returns
    -------
    runs : DataFrame
        `model`, `seed` and `f1`.
    paired : PairedScores
        For `against_controls`.
    """

    def mean_f1(predicted: np.ndarray, kept: np.ndarray) -> float:
        return _macro_f1(truth[kept], predicted[:, kept]).mean()

    rows = [
        (model, seed, f1)
        for model, predicted in predictions.items()
        for seed, f1 in enumerate(_macro_f1(truth, predicted))
    ]
    runs = pd.DataFrame(rows, columns=["model", "seed", "f1"])
    return runs, paired_scores(predictions, subjects, mean_f1, classes=truth, unit=unit)


def decode(
    sources: dict, table: pd.DataFrame, held_out: np.ndarray, seeds: int, passes: int
) -> pd.DataFrame:
    """Decode the condition of held-out subjects' trials with a GRU classifier.

    Parameters
    ----------
    sources : {name: ndarray (n, time, factor)}
    table : DataFrame
        A `subject` and a `condition` for each trial.
    held_out : ndarray of bool, shape (n,)
    seeds, passes : int

    Returns
    -------
    DataFrame
        `model`, `seed` and the macro `f1`.
    """
    predictions = predict_conditions(sources, table, held_out, seeds, passes)
    truth = table["condition"].to_numpy()[held_out]
    runs, _ = paired_f1(predictions, truth, table["subject"].to_numpy()[held_out])
    return runs
