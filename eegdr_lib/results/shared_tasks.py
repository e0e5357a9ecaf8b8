"""Which tasks the sites of a comparison share, and who is trained on and tested for each.

Two sites share a task if both support it, with at least two classes in common. A route leads from
the sites that train to the one that is tested. A copy is a person or a signal that two sites have.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegdr_lib.data.tasks import COVARIATES, SESSION, Task, supported_task, targets
from eegdr_lib.evaluation.transferring import (
    COINCIDING_SHARE,
    share_told_by_site,
    site_and_label_coincide,
)
from eegdr_lib.study import Study
from eegdr_lib.study.folder import setting
from eegdr_lib.study.sites import Site, sites_of

OTHERS = "others"  # in the column `source`
# Why a route is not taken.
COINCIDE, TOO_FEW_LEFT = "site and label coincide", "too few people are not copies"
_NO_LABELS = ["epoch_id", "recording", "subject", "split", "onset", SESSION]


class Route(NamedTuple):
    task: Task  # with the classes that both sides have
    source: str  # a site, or OTHERS
    target: str
    train: np.ndarray  # bool (row,), as is `test`
    test: np.ndarray
    refusal: str = ""


def _common_task(one: Task, other: Task) -> Task | None:
    if not one.classes and not other.classes:
        return one
    classes = tuple(sorted(set(one.classes) & set(other.classes)))
    return Task(one.name, classes) if len(classes) > 1 else None


def _with_all_classes(tasks: Iterable[Task]) -> Task:
    first, *others = tasks
    classes = set(first.classes).union(*(task.classes for task in others))
    return Task(first.name, tuple(sorted(classes)))


def _partners(sites: dict[str, Site], site: Site, name: str) -> dict[str, Task]:
    """The other sites that share a task with this one, and what each shares of it."""
    partners = {}
    for other in sites.values():
        if other is not site and name in site.tasks and name in other.tasks:
            partners[other.name] = _common_task(site.tasks[name], other.tasks[name])
    return {other: task for other, task in partners.items() if task}


def task_by_site(sites: dict[str, Site], name: str) -> dict[str, Task]:
    """For each site that shares the task: the task, with the classes that it shares."""
    partners = {site.name: _partners(sites, site, name) for site in sites.values()}
    return {site: _with_all_classes(tasks.values()) for site, tasks in partners.items() if tasks}


def shared_tasks(study: Study) -> dict[str, Task]:
    """The tasks that at least two studies of a comparison have. Age and sex come last.

    Each has the classes that at least two studies share.
    """
    sites = sites_of(study)
    names = dict.fromkeys(name for site in sites.values() for name in site.tasks)
    shared = {}
    for name in sorted(names, key=lambda name: name in COVARIATES):
        if by_site := task_by_site(sites, name):
            shared[name] = _with_all_classes(by_site.values())
    return shared


def site_numbers(sites: dict[str, Site]) -> np.ndarray:
    """For each row, its site's place among the sites."""
    numbers = np.zeros(sum(len(site.rows) for site in sites.values()), int)
    for number, site in enumerate(sites.values()):
        numbers[site.rows] = number
    return numbers


def rows_without_copies(labels: pd.DataFrame, site: Site, others: Iterable[str]) -> np.ndarray:
    """Bool (row,): the site's rows, but for all those of people who are in one of `others` too."""
    copies = [row for other in others for row in site.copies.get(other, [])]
    is_copied = labels["subject"].isin(labels["subject"].iloc[copies]).to_numpy()
    return np.isin(np.arange(len(labels)), site.rows) & ~is_copied


def rows_counted_once(labels: pd.DataFrame, sites: Iterable[Site]) -> dict[str, np.ndarray]:
    """Bool (row,) for each site. Someone who is in several counts for the first of them."""
    rows: dict[str, np.ndarray] = {}
    for site in sites:
        rows[site.name] = rows_without_copies(labels, site, others=list(rows))
    return rows


def _route(
    labels: pd.DataFrame, sites: dict[str, Site], sources: dict[str, Task], target: Site, name: str
) -> Route:
    task = _with_all_classes(sources.values())
    train = np.zeros(len(labels), bool)
    training_sites = [sites[source] for source in sources]
    for source, rows in rows_counted_once(labels, training_sites).items():
        train |= rows & targets(labels, sources[source])[1]
    y, is_labelled = targets(labels, task)
    test = rows_without_copies(labels, target, sources) & is_labelled

    refusal = "" if supported_task(labels[test], task) == task else TOO_FEW_LEFT
    if name == OTHERS and not refusal:
        numbers = site_numbers(sites)
        for rows in (train, train | test):
            if site_and_label_coincide(y[rows], numbers[rows], bool(task.classes)):
                refusal = COINCIDE
    return Route(task, name, target.name, train, test, refusal)


def routes_of(labels: pd.DataFrame, sites: dict[str, Site], name: str) -> list[Route]:
    """To each site that shares the task: from each of its partners, and then from all of them."""
    routes = []
    for target in sites.values():
        if partners := _partners(sites, target, name):
            for source, task in partners.items():
                routes.append(_route(labels, sites, {source: task}, target, source))
            routes.append(_route(labels, sites, partners, target, OTHERS))
    return routes


def _is_told_by_site(values: pd.Series, sites: np.ndarray) -> bool:
    is_known = (values.notna() & (values != "")).to_numpy()
    has_classes = not pd.api.types.is_numeric_dtype(values)
    y = pd.factorize(values)[0] if has_classes else values.to_numpy(float)
    share = share_told_by_site(y[is_known], sites[is_known], has_classes) if is_known.any() else 0
    return share > COINCIDING_SHARE


def refusals(study: Study) -> pd.DataFrame:
    """What is not trained and tested: `task`, `source`, `target` and `reason`.

    Source and target are empty for a task that no two sites share, because each has other classes.
    """
    labels, sites, shared = study.labels, sites_of(study), shared_tasks(study)
    rows = []
    for name in shared:
        refused = [route for route in routes_of(labels, sites, name) if route.refusal]
        rows += [(name, route.source, route.target, route.refusal) for route in refused]
    # A label that no site supports by itself is no task, and that is just the case to report.
    every_label = labels.columns.difference(_NO_LABELS, sort=False)
    for name in study.tasks if setting(study, "tasks") else every_label:
        if name not in shared and _is_told_by_site(labels[name], site_numbers(sites)):
            rows.append((name, "", "", COINCIDE))
    return pd.DataFrame(rows, columns=["task", "source", "target", "reason"])
