"""Result tables, arranged for reading."""

from collections.abc import Sequence

import pandas as pd

CLAIMS = {"geometry_composite": "keeps the geometry best", "icc": "is the most reliable"}
_TITLES = {
    "cca": "CCA, largest correlation",
    "calinski_harabasz": "Calinski-Harabasz",
    "davies_bouldin": "Davies-Bouldin ↓",
    "efficiency": "share active",
    "effective_dimensionality": "axes for 95%",
    "explained_variance_top5": "share in 5 axes",
    "hsic": "mean HSIC ↓",
    "icc": "reliability (ICC)",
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
    """An arrow marks those where lower is better."""
    return _TITLES.get(metric, metric.replace("_", " "))


def headline_rows(scores: pd.DataFrame, level: str) -> pd.DataFrame:
    """Balanced accuracy for classes, and the mean absolute error for numbers."""
    return scores[scores["metric"].isin(["balanced_accuracy", "mae"]) & (scores["level"] == level)]


def with_interval(rows: pd.DataFrame) -> list[str]:
    return [f"{r.value:.2f} ({r.ci_low:.2f}–{r.ci_high:.2f})" for r in rows.itertuples()]


def leaderboard(scores: pd.DataFrame, level: str, readout: str) -> pd.DataFrame:
    """Methods by tasks, best first on the first task, over a row for chance."""
    rows = headline_rows(scores[scores["readout"] == readout], level)
    rows = rows.assign(
        column=[f"{task}: {metric_title(m)}" for task, m in zip(rows["task"], rows["metric"])],
        text=with_interval(rows),
    )
    first = rows[rows["task"] == rows["task"].iloc[0]]
    order = first.sort_values("value", ascending=first["metric"].iloc[0] == "mae", kind="stable")
    table = rows.pivot(index="method", columns="column", values="text")
    table = table.loc[order["method"], rows["column"].unique()]
    table.loc["(chance)"] = rows.groupby("column")["chance"].first().map("{:.2f}".format)
    return table


def verdicts(scores: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """Per task and read-out: the leader, and what the intervals and paired tests allow."""
    table = []
    for (task, readout), rows in headline_rows(scores, "epoch").groupby(
        ["task", "readout"], sort=False
    ):
        is_error = rows["metric"].iloc[0] == "mae"
        best = rows.sort_values("value", ascending=is_error, kind="stable").iloc[0]
        clear = rows["ci_high"] < rows["chance"] if is_error else rows["ci_low"] > rows["chance"]
        own = tests[(tests["task"] == task) & (tests["readout"] == readout)]
        table.append(
            {
                "task": task,
                "read-out": readout,
                "best": best["method"],
                "intervals clear of chance": f"{clear.sum()} of {len(rows)}",
                "pairs that differ": f"{(own['p_holm'] < 0.05).sum()} of {len(own)}",
            }
        )
    return pd.DataFrame(table)


def leader(quality: pd.DataFrame, metric: str) -> tuple[str, float] | None:
    """The highest method on standardised latents, if the cohort allowed the metric."""
    rows = quality[(quality["metric"] == metric) & (quality["scaling"] == "standardised")]
    return max(zip(rows["method"], rows["value"]), key=lambda row: row[1], default=None)


def quality_columns(
    quality: pd.DataFrame, methods: Sequence[str], metrics: Sequence[str]
) -> pd.DataFrame:
    """Methods by metrics, on standardised latents."""
    rows = quality[(quality["scaling"] == "standardised") & (quality["task"] == "")]
    wide = rows.pivot(index="method", columns="metric", values="value")
    return wide.reindex(index=methods, columns=metrics).rename(columns=metric_title)
