"""The book's question over all studies of a comparison, as in pooled.csv: a method against PCA.

In the setting "within", each study is cross-validated on each of its tasks, shared or not. In
"across", it is tested on its shared tasks after training on all the others. A study's tasks are
about the same people, so they are averaged, and each study enters the pool once. Unrelated
tasks may favour different methods, so the pooled interval is the cautious one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eegdr_lib.core.errors import require_choice
from eegdr_lib.data.tasks import supported_task, targets
from eegdr_lib.evaluation.pooling import error_of_interval, pool_estimates
from eegdr_lib.evaluation.replicating import POOLED
from eegdr_lib.evaluation.scores import TRAINING_TOO_ONCE
from eegdr_lib.evaluation.transferring import Folding, mean_difference, score_within
from eegdr_lib.results.remembering import remembered
from eegdr_lib.results.shared_tasks import (
    OTHERS,
    routes_of,
    rows_counted_once,
    shared_tasks,
    site_numbers,
)
from eegdr_lib.results.site_latents import (
    SiteLatents,
    count_people,
    extract_wanted,
    folding_of,
    site_latents,
)
from eegdr_lib.results.transfer import route_scores
from eegdr_lib.results.verdicts import brain_models_first, verdict_of_interval
from eegdr_lib.study import Study
from eegdr_lib.study.sites import Site, sites_of
from eegdr_lib.study.stored_tables import stack

ALL_TASKS = "all tasks"  # in the column `task`
COLUMNS = [
    "setting", "method", "baseline", "study", "task", "difference", "ci_low", "ci_high", "people",
    "verdict",
    "metric", "score", "baseline_score", "chance", "error", "weight", "heterogeneity",
    "narrow_low", "narrow_high",
]  # fmt: skip
_METRICS = ("balanced_accuracy", "roc_auc")  # for classes; a number has R²


class _Contest(NamedTuple):
    """One task of one study."""

    task: str
    rows: np.ndarray  # bool (row,): those that are tested
    score_by_method: dict[str, dict]  # rows of `score_table`


def _deciding_row(scores: pd.DataFrame, metric: str) -> dict:
    return scores[scores["metric"].isin([metric, "r2"])].iloc[0].to_dict()


def _contests_within(
    labels: pd.DataFrame,
    sites: dict[str, Site],
    latents: dict[str, SiteLatents],
    metric: str,
    folding: Folding,
) -> dict[str, list[_Contest]]:
    encoders = {method: each.encoder() for method, each in latents.items()}
    subjects = pd.factorize(labels["subject"], sort=True)[0]
    sites_with_tasks = [site for site in sites.values() if site.tasks]
    contests: dict[str, list[_Contest]] = {}
    for site, site_rows in rows_counted_once(labels, sites_with_tasks).items():
        tasks = [supported_task(labels[site_rows], task) for task in sites[site].tasks.values()]
        for task in filter(None, tasks):
            y, is_labelled = targets(labels, task)
            rows = site_rows & is_labelled
            score_by_method = {}
            for method, encode in encoders.items():
                affordable = latents[method].affordable(folding)
                scores = score_within(encode, y, subjects, rows, len(task.classes), affordable)
                score_by_method[method] = _deciding_row(scores, metric)
            contests.setdefault(site, []).append(_Contest(task.name, rows, score_by_method))
    return contests


def _contests_across(
    labels: pd.DataFrame,
    sites: dict[str, Site],
    latents: dict[str, SiteLatents],
    metric: str,
    shared: list[str],
) -> dict[str, list[_Contest]]:
    encoders = {method: each.encoder() for method, each in latents.items()}
    numbers = site_numbers(sites)
    contests: dict[str, list[_Contest]] = {name: [] for name in sites}
    for name in shared:
        for route in routes_of(labels, sites, name):
            if route.source == OTHERS and not route.refusal:
                score_by_method = {
                    method: _deciding_row(route_scores(labels, numbers, route, encode), metric)
                    for method, encode in encoders.items()
                }
                contests[route.target].append(_Contest(name, route.test, score_by_method))
    return {site: of_site for site, of_site in contests.items() if of_site}


def _difference_row(
    labels: pd.DataFrame, contests: list[_Contest], method: str, baseline: str
) -> dict[str, object]:
    """Of one task, or the mean over several of one study."""
    pairs = [(each.score_by_method[method], each.score_by_method[baseline]) for each in contests]
    is_tested = np.any([each.rows for each in contests], axis=0)
    row = {**mean_difference(pairs), "task": ALL_TASKS, "people": count_people(labels, is_tested)}
    if len(contests) > 1:
        return row
    ((score, baseline_score),) = pairs
    return row | {
        "task": contests[0].task,
        "metric": score["metric"],
        "score": score["value"],
        "baseline_score": baseline_score["value"],
        "chance": score["chance"],
    }


def _pooled_difference(studies: list[dict], setting: str) -> dict[str, object]:
    """The pooled row, from each study's. Those get their `error` and `weight`."""
    table = pd.DataFrame(studies)
    errors = error_of_interval(table["ci_low"], table["ci_high"])
    if setting == "across":  # each study also trains the read-outs that test the others
        errors = errors * np.sqrt(TRAINING_TOO_ONCE)
    pooled = pool_estimates(table["difference"], errors)
    for row, error, weight in zip(studies, errors, pooled.weights):
        row.update(error=error, weight=weight)
    return {
        "study": POOLED,
        "task": ALL_TASKS,
        "difference": float(pooled.estimate),
        **dict(zip(["ci_low", "ci_high"], pooled.cautious_interval())),
        **dict(zip(["narrow_low", "narrow_high"], pooled.interval())),
        "people": table["people"].sum(),
        "error": pooled.error,
        "heterogeneity": float(pooled.heterogeneity),
    }


def _method_rows(
    labels: pd.DataFrame,
    contests: dict[str, list[_Contest]],
    setting: str,
    method: str,
    baseline: str,
) -> pd.DataFrame:
    rows, study_rows = [], []
    for site, of_site in contests.items():
        selections = [[each] for each in of_site] + ([of_site] if len(of_site) > 1 else [])
        for selection in selections:
            rows.append(_difference_row(labels, selection, method, baseline) | {"study": site})
        study_rows.append(rows[-1])
    if len(study_rows) > 1:
        rows.append(_pooled_difference(study_rows, setting))
    table = pd.DataFrame(rows).reindex(columns=COLUMNS)
    verdicts = [verdict_of_interval(row.ci_low, row.ci_high) for row in table.itertuples()]
    return table.assign(setting=setting, method=method, baseline=baseline, verdict=verdicts)


def score_differences(
    labels: pd.DataFrame,
    sites: dict[str, Site],
    shared: list[str],
    latents: dict[str, SiteLatents],
    baseline: str,
    metric: str,
    folding: Folding,
) -> pd.DataFrame:
    """`pooled_table`, from arrays alone. `shared` names the tasks that sites share."""
    contests_by_setting = {
        "within": _contests_within(labels, sites, latents, metric, folding),
        "across": _contests_across(labels, sites, latents, metric, shared),
    }
    tables = [
        _method_rows(labels, contests, setting, method, baseline)
        for method in latents
        for setting, contests in contests_by_setting.items()
        if method != baseline
    ]
    return stack(tables, COLUMNS)


def pooled_table(
    study: Study,
    baseline: str = "pca_avg",
    metric: str = "balanced_accuracy",
    latent_size: int = 8,
    draws: int = 10,
) -> pd.DataFrame:
    """Each method's score minus the baseline's: by task, by study, and pooled over the studies.

    Parameters
    ----------
    study : Study
        One that `eegdr compare` made.
    baseline : str
        A built-in method of spectra.
    metric : {"balanced_accuracy", "roc_auc"}
        For tasks with classes. A number is scored by R².
    latent_size, draws : int
        As for `transfer_table`.

    Returns
    -------
    DataFrame
        The rows of pooled.csv. The brain model that the verdict is about comes first.
    """
    require_choice("metric", metric, _METRICS)
    methods = brain_models_first(extract_wanted(study))
    latents = site_latents(study, dict.fromkeys([*methods, baseline]), latent_size)
    folding = folding_of(study, draws, permuted=False)
    return remembered(study, score_differences)(
        study.labels, sites_of(study), list(shared_tasks(study)), latents, baseline, metric, folding
    )
