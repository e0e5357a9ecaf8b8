"""Arranges the rows of scores.csv for reading, and gives metrics their titles.

The leaderboard has a row for each method and a column for each task. Below the methods stand the
controls, which predict without any EEG. Pages and plots use this module; it computes no score.
"""

import pandas as pd

from eegdr_lib.methods.registry import CONSTANT, CONTROLS

MARGIN = 0.05  # two scores that are closer than this count as equivalent
_TITLES = {
    "cca": "CCA, largest correlation",
    "calinski_harabasz": "Calinski-Harabasz",
    "davies_bouldin": "Davies-Bouldin ↓",
    "efficiency": "share active",
    "effective_dimensionality": "axes for 95%",
    "explained_variance_top5": "share in 5 axes",
    "fit_r2": "R² of the log-z spectrum",
    "fit_r2_db": "R² in decibels",
    "hsic": "mean HSIC ↓",
    "icc": "reliability (ICC)",
    "icc_identifiable": "reliability (ICC), identifiable",
    "knn_jaccard": "k-NN Jaccard",
    "linear_cka": "linear CKA",
    "mae": "MAE ↓",
    "mutual_information": "mean over dimensions (nats)",
    "mutual_information_top20": "mean of the top 20% (nats)",
    "procrustes": "Procrustes disparity ↓",
    "r2": "R²",
    "rbf_cka": "RBF CKA",
    "roc_auc": "AUC",
}


def metric_title(metric: str) -> str:
    """An arrow marks the metrics where lower is better."""
    return _TITLES.get(metric, metric.replace("_", " "))


def headline_rows(scores: pd.DataFrame, level: str) -> pd.DataFrame:
    """Balanced accuracy for classes, and the mean absolute error for numbers."""
    return scores[scores["metric"].isin(["balanced_accuracy", "mae"]) & (scores["level"] == level)]


def with_interval(rows: pd.DataFrame) -> list[str]:
    """Scores as text, such as "0.65 (0.56–0.75)".

    Parameters
    ----------
    rows : DataFrame
        With `value`, `ci_low` and `ci_high`.

    Returns
    -------
    list of str
    """
    return [f"{row.value:.2f} ({row.ci_low:.2f}–{row.ci_high:.2f})" for row in rows.itertuples()]


def merged_verdicts(verdicts: pd.DataFrame) -> pd.DataFrame:
    """Rows of verdicts.csv, in which tasks with the same scores are one, called "a, b".

    That happens when two labels split the people alike, as a diagnosis and "ill: yes or no" may.
    """
    numbers = ["model", "pca", "ci_low", "ci_high", "age_sex", "constant", "subjects"]
    scores = verdicts[numbers].astype(float).round(6).join(verdicts[["metric", "level"]])
    twins = scores.groupby(list(scores), sort=False, dropna=False).ngroup()
    names = verdicts["task"].groupby(twins).transform(", ".join)
    return verdicts.assign(task=names)[~twins.duplicated()].reset_index(drop=True)


def _ranked_methods(rows: pd.DataFrame) -> list[str]:
    """Best first on the first task; then methods without a score on it; then the controls."""
    first_task = rows[rows["task"] == rows["task"].iloc[0]]
    lower_is_better = first_task["metric"].iloc[0] == "mae"
    ranked = first_task.sort_values("value", ascending=lower_is_better, kind="stable")
    names = dict.fromkeys([*ranked["method"], *rows["method"]])
    methods = [name for name in names if name not in CONTROLS]
    controls = [name for name in CONTROLS if name in names]
    return methods + controls


def leaderboard_table(scores: pd.DataFrame, level: str, readout: str) -> pd.DataFrame:
    """Scores as text, (method, task): best first on the first task, with the controls last."""
    rows = headline_rows(scores[scores["readout"] == readout], level)
    rows = rows.assign(column=rows["task"] + ": " + rows["metric"].map(metric_title))
    rows["text"] = with_interval(rows)
    table = rows.pivot(index="method", columns="column", values="text")
    table = table.loc[_ranked_methods(rows), rows["column"].unique()]
    if CONSTANT not in table.index:
        chance = rows.groupby("column")["chance"].first()
        table.loc["(chance)"] = chance.map("{:.2f}".format)
    return table
