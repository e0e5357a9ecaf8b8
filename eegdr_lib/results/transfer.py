"""How well a read-out that was trained in one study of a comparison works in another.

`transfer_table` makes transfer.csv, in which no spectrum or label of the tested study reaches
training. That study has a say only in the common ground, and in which classes are shared. The
variant that standardises each study by its own people has a table of its own. `site_scores` says
how well each method tells the studies themselves apart.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eegdr_lib.core.errors import require_choice
from eegdr_lib.core.parsing import parse_list
from eegdr_lib.data.tasks import COVARIATES, MIN_PER_CLASS, Task, targets
from eegdr_lib.evaluation.effects import is_control_class
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.linear import predict_constant
from eegdr_lib.evaluation.transferring import (
    Encoder,
    Folding,
    Training,
    predict_elsewhere,
    score_elsewhere,
    score_within,
)
from eegdr_lib.evaluation.validation import level_of
from eegdr_lib.methods.registry import CONSTANT
from eegdr_lib.results.remembering import remembered
from eegdr_lib.results.shared_tasks import (
    OTHERS,
    Route,
    routes_of,
    rows_counted_once,
    rows_without_copies,
    shared_tasks,
    site_numbers,
    task_by_site,
)
from eegdr_lib.results.site_latents import (
    SiteLatents,
    count_people,
    extract_wanted,
    folding_of,
    site_latents,
)
from eegdr_lib.study import Study
from eegdr_lib.study.folder import subject_numbers
from eegdr_lib.study.sites import Site, sites_of
from eegdr_lib.study.stored_tables import stack

COLUMNS = [
    "task", "method", "source", "target", "metric", "value", "ci_low", "ci_high", "people",
    "chance", "level", "classes",
]  # fmt: skip
SITE_COLUMNS = ["method", "metric", "value", "ci_low", "ci_high", "people", "chance", "among"]
EVERYONE = "everyone"
_ADAPTED = "each study's own unlabelled people"


def _training(labels: pd.DataFrame, sites: np.ndarray, route: Route, z: np.ndarray) -> Training:
    trained = labels[route.train]
    y, _ = targets(trained, route.task)
    subjects = pd.factorize(trained["subject"], sort=True)[0]
    return Training(z[route.train], y, subjects, sites[route.train], len(route.task.classes))


def _standardised_by_site(z: np.ndarray, sites: np.ndarray) -> np.ndarray:
    standardised = np.empty_like(z)
    for site in np.unique(sites):
        standardised[sites == site] = standardise(z[sites == site])
    return standardised


def route_predictions(
    labels: pd.DataFrame, sites: np.ndarray, route: Route, encode: Encoder | None
) -> np.ndarray:
    """For every row, from the route's training rows. Without an encoder, a constant guess."""
    z = encode(route.train) if encode else np.zeros((len(labels), 1))
    training = _training(labels, sites, route, z)
    if encode is None:
        return predict_constant(training.z, training.y, training.subjects, z, training.n_classes)
    return predict_elsewhere(training, z)[0]


def route_scores(
    labels: pd.DataFrame, sites: np.ndarray, route: Route, encode: Encoder | None
) -> pd.DataFrame:
    """The rows of `score_table` for the route's tested people."""
    y, _ = targets(labels, route.task)
    subjects = pd.factorize(labels["subject"], sort=True)[0]
    predicted = route_predictions(labels, sites, route, encode)
    test = route.test
    return score_elsewhere(predicted[test], y[test], subjects[test], y[route.train].mean())


def _as_rows(scores: pd.DataFrame, labels: pd.DataFrame, route: Route, method: str) -> pd.DataFrame:
    return scores.assign(
        task=route.task.name,
        method=method,
        source=route.source,
        target=route.target,
        people=count_people(labels, route.test),
        classes=", ".join(route.task.classes),
    )


def _across_scores(
    labels: pd.DataFrame, sites: dict[str, Site], name: str, method: str, encode: Encoder | None
) -> list[pd.DataFrame]:
    numbers = site_numbers(sites)
    return [
        _as_rows(route_scores(labels, numbers, route, encode), labels, route, method)
        for route in routes_of(labels, sites, name)
        if not route.refusal
    ]


def _method_scores(
    labels: pd.DataFrame,
    sites: dict[str, Site],
    name: str,
    method: str,
    latents: SiteLatents | None,
    folding: Folding,
) -> pd.DataFrame:
    """One task and method: within each study, and on every route."""
    encode = latents.encoder() if latents else None
    folding = latents.affordable(folding) if latents else folding
    subjects = pd.factorize(labels["subject"], sort=True)[0]
    tables = []
    for site, task in task_by_site(sites, name).items():
        y, is_labelled = targets(labels, task)
        rows = rows_without_copies(labels, sites[site], others=[]) & is_labelled
        scores = score_within(encode, y, subjects, rows, len(task.classes), folding)
        tables.append(_as_rows(scores, labels, Route(task, site, site, rows, rows), method))
    return stack(tables + _across_scores(labels, sites, name, method, encode), COLUMNS)


def transfer_table(study: Study, latent_size: int = 8, draws: int = 10) -> pd.DataFrame:
    """For each shared task, the scores from each study to each other, and within each.

    Parameters
    ----------
    study : Study
        One that `eegdr compare` made.
    latent_size : int
        Of PCA and the spectral autoencoder.
    draws : int
        Of the folds, for the score within a study.

    Returns
    -------
    DataFrame
        The rows of transfer.csv, with the control `constant`. Empty if no task is shared.
    """
    latents = site_latents(study, extract_wanted(study), latent_size)
    folding = folding_of(study, draws, permuted=True)
    sites, score = sites_of(study), remembered(study, _method_scores)
    tables = []
    for name in shared_tasks(study):
        labels = study.labels[["subject", name]]  # so that no other label is part of the key
        for method in [*latents, CONSTANT]:
            tables.append(score(labels, sites, name, method, latents.get(method), folding))
    return stack(tables, COLUMNS)


def main_routes(transfer: pd.DataFrame) -> pd.DataFrame:
    """The rows that stand for each target: from all the others, or else from each single source.

    Where "others" is only one study, its rows repeat that study's, which are taken for their name.
    """
    across = transfer[transfer["source"] != transfer["target"]]
    is_from_others = across["source"] == OTHERS
    by_target = [across["task"], across["target"]]
    n_sources = across["source"].mask(is_from_others).groupby(by_target).transform("nunique")
    is_pooled = is_from_others.groupby(by_target).transform("any") & (n_sources > 1)
    return across[is_from_others == is_pooled]


def _adapted_scores(
    labels: pd.DataFrame, sites: dict[str, Site], name: str, method: str, latents: SiteLatents
) -> pd.DataFrame:
    encode, numbers = latents.encoder(), site_numbers(sites)
    tables = _across_scores(
        labels, sites, name, method, lambda train: _standardised_by_site(encode(train), numbers)
    )
    return stack(tables, COLUMNS)


def adapted_transfer_table(study: Study, latent_size: int = 8) -> pd.DataFrame:
    """As `transfer_table`, but each study's latents are first standardised by its own people.

    So the tested study's mean and spread are used, though none of its labels.

    Parameters
    ----------
    study : Study
    latent_size : int

    Returns
    -------
    DataFrame
        The rows of transfer_adapted.csv.
    """
    latents = site_latents(study, extract_wanted(study), latent_size)
    sites, score = sites_of(study), remembered(study, _adapted_scores)
    tables = [
        score(study.labels[["subject", name]], sites, name, method, latents[method])
        for name in shared_tasks(study)
        for method in latents
    ]
    return stack(tables, COLUMNS).assign(standardised_on=_ADAPTED)


class TransferExample(NamedTuple):
    task: Task  # of two classes, or a number
    method: str
    source: str
    target: str
    latents: np.ndarray  # (row, feature), learned without the target
    y: np.ndarray  # (row,): 0 or 1, or the number
    train: np.ndarray  # bool (row,), as is `test`
    test: np.ndarray
    units: np.ndarray  # (row,): the rows with one number are scored as one
    penalty: float  # that the training people's inner folds chose
    score: float  # the library's AUC or R²


def transfer_example(study: Study, latent_size: int = 8) -> TransferExample | None:
    """The first task, method and pair of studies, as arrays to work through by hand.

    Parameters
    ----------
    study : Study
    latent_size : int

    Returns
    -------
    named tuple, or None if nothing can be transferred
        `task` (its first two classes), `method`, `source` and `target`; for each spectrum its
        `latents`, label `y` and scored unit `units`, and the masks `train` and `test`; and the
        library's `penalty` and `score`, which is the AUC or R².
    """
    labels, sites, methods = study.labels, sites_of(study), extract_wanted(study)
    routes = [route for name in shared_tasks(study) for route in routes_of(labels, sites, name)]
    route = next((route for route in routes if route.source in sites and not route.refusal), None)
    if route is None or not methods:
        return None
    task = Task(route.task.name, route.task.classes[:2])
    y, is_labelled = targets(labels, task)
    train, test = route.train & is_labelled, route.test & is_labelled
    route = route._replace(task=task, train=train, test=test)
    method, numbers, subjects = methods[0], site_numbers(sites), subject_numbers(study)
    z = site_latents(study, [method], latent_size)[method].encoder()(train)
    _, penalty = predict_elsewhere(_training(labels, numbers, route, z), z)
    scores = route_scores(labels, numbers, route, lambda _: z).set_index("metric")["value"]
    score = scores["roc_auc" if task.classes else "r2"]
    units = subjects if level_of(y[test], subjects[test]) == "subject" else np.arange(len(y))
    return TransferExample(
        task, method, route.source, route.target, z, y, train, test, units, penalty, score
    )


def _control_rows(
    labels: pd.DataFrame, rows: np.ndarray, tasks: list[Task], named: list[str]
) -> tuple[np.ndarray, str]:
    """A site's controls in the first task that has any there, and what they are called."""
    for task in tasks:
        for name in task.classes:
            is_member = rows & (labels[task.name] == name).to_numpy()
            is_control = name in named if named else is_control_class(name)
            if is_control and is_member.any():
                return is_member, f"{task.name} = {name}"
    return rows, EVERYONE


def _site_scores(
    latents: SiteLatents | None, y: np.ndarray, subjects: np.ndarray, folding: Folding
) -> pd.DataFrame:
    encode = latents.encoder() if latents else None
    folding = latents.affordable(folding) if latents else folding
    scores = score_within(encode, y, subjects, y >= 0, y.max() + 1, folding)
    return scores[["metric", "value", "ci_low", "ci_high", "chance"]]


def site_scores(
    study: Study, controls: object = None, latent_size: int = 8, draws: int = 10
) -> pd.DataFrame:
    """How well each method tells which study a control comes from, by cross-validation.

    Parameters
    ----------
    study : Study
    controls : list of str, str or None
        The controls' classes; by default those with a name like "control", "healthy" or "rest".
        Of a study that has no such class everyone is taken, and the column `among` says so.
    latent_size, draws : int
        As for `transfer_table`.

    Returns
    -------
    DataFrame
        The rows of site_scores.csv. It is empty unless two studies have three controls each.
    """
    labels, named = study.labels, [str(name) for name in parse_list(controls)]
    tasks = [task for name, task in study.tasks.items() if name not in COVARIATES]
    for name in named:
        require_choice("class of controls", name, [each for task in tasks for each in task.classes])
    y = np.full(len(labels), -1)
    among: list[str] = []
    for site, rows in rows_counted_once(labels, sites_of(study).values()).items():
        is_control, description = _control_rows(labels, rows, tasks, named)
        if (people := count_people(labels, is_control)) >= MIN_PER_CLASS:
            y[is_control] = len(among)
            among.append(f"{site}: {description} ({people})")

    latents = site_latents(study, extract_wanted(study), latent_size)
    folding = folding_of(study, draws, permuted=True)
    score = remembered(study, _site_scores)
    tables = [
        score(latents.get(method), y, subject_numbers(study), folding).assign(
            method=method, people=count_people(labels, y >= 0), among="; ".join(among)
        )
        for method in ([*latents, CONSTANT] if len(among) > 1 else [])
    ]
    return stack(tables, SITE_COLUMNS)
