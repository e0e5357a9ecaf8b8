"""Each quantity's effect in each study of a comparison, and pooled: replication.csv.

The quantities are the corticothalamic model's parameters, three plain features of the spectrum,
and the measurement's terms. `evaluation.replicating` has the rules for the verdict.
"""

from collections.abc import Sequence

import pandas as pd

from eegdr_lib.data.label_columns import LABEL_COLUMNS, column_of_label, name_label_columns
from eegdr_lib.data.tasks import Task, supported_task, targets
from eegdr_lib.evaluation.effects import group_effects
from eegdr_lib.evaluation.plain_features import PLAIN_FEATURES, plain_features
from eegdr_lib.evaluation.replicating import pool_effects
from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.models.measurement import TERMS
from eegdr_lib.results.covariates import choose_covariates
from eegdr_lib.results.interpretation import interpretable
from eegdr_lib.results.measured_fits import ensure_measured
from eegdr_lib.results.shared_tasks import rows_counted_once, shared_tasks, task_by_site
from eegdr_lib.results.site_latents import extract_wanted
from eegdr_lib.study import Study
from eegdr_lib.study.dictionary import data_dictionary
from eegdr_lib.study.sites import sites_of
from eegdr_lib.study.stored_tables import stack

COLUMNS = [
    "task", "contrast", "quantity", "study", "effect", "standardised", "ci_low", "ci_high",
    "p_value", "p_corrected", "people", "heterogeneity", "verdict",
    "method", "kind", "unit", "interpret", "spread", "p_heterogeneity", "cautious_low",
    "cautious_high", "effect_adjusted", "p_adjusted", "measurement_differs", "shrinks", "model",
    "covariates", "caution",
]  # fmt: skip
_BRAIN = ["t0", "alpha", "X", "Y", "Z", "beta", "G_ee", "G_ei", "G_ese", "G_esre", "G_srs"]
_KINDS = (
    dict.fromkeys(_BRAIN, "brain")
    | dict.fromkeys(PLAIN_FEATURES, "spectrum")
    | dict.fromkeys(TERMS, "measurement")
)
_KNOWN_SHARE = 0.5  # of each class must have a covariate, for a study to adjust for it


def _quantities_table(study: Study, method: str) -> pd.DataFrame:
    """`study.table` with the plain features. A label that has the name of one is renamed."""
    table = study.table(method, "epoch")  # a row for each spectrum, as in `study.labels`
    features = plain_features(study.epochs["psd"].values.mean(axis=1, dtype=float), study.freqs)
    column_by_label = table.attrs[LABEL_COLUMNS]
    renamed = name_label_columns(list(column_by_label.values()), list(features))
    table = table.rename(columns=renamed).assign(**features)
    table.attrs[LABEL_COLUMNS] = {name: renamed[old] for name, old in column_by_label.items()}
    return table


def _covariates_at_hand(table: pd.DataFrame, task: Task, covariates: Sequence[str]) -> list[str]:
    """Those that vary in this study, and that most people of each class have."""
    label = table[column_of_label(table, task.name)]
    classes = label if task.classes else label.notna()
    at_hand = []
    for name in covariates:
        is_known = table[name].notna() & (table[name] != "")
        is_common = is_known.groupby(classes).mean().min() >= _KNOWN_SHARE
        if is_common and table[name][is_known].nunique() > 1:
            at_hand.append(name)
    return at_hand


def _effects_by_study(
    study: Study, table: pd.DataFrame, task: Task, covariates: Sequence[str]
) -> list[pd.DataFrame]:
    labels, sites = study.labels, sites_of(study)
    # A filter bends the plain features too, so they are adjusted as the brain's parameters are.
    kinds = {name: kind.replace("spectrum", "brain") for name, kind in _KINDS.items()}
    kinds = {name: kind for name, kind in kinds.items() if name in table}
    by_site = task_by_site(sites, task.name)
    tables = []
    for name, rows in rows_counted_once(labels, [sites[name] for name in by_site]).items():
        if supported := supported_task(labels[rows], by_site[name]):
            site_table = table[rows & targets(labels, supported)[1]]
            adjust_for = _covariates_at_hand(site_table, task, covariates)
            tables.append(group_effects(site_table, task, kinds, adjust_for).assign(study=name))
    return tables


def replication_table(
    study: Study,
    method: str = MEASURED,
    covariates: object = "age,sex",
    simulated_epochs: int | None = None,
) -> pd.DataFrame:
    """Each effect in each study that shares its task, and pooled, with a verdict.

    Parameters
    ----------
    study : Study
        One that `eegdr compare` made.
    method : {"ctm_map_avg", "ctm_npe_avg"}
        The estimator whose parameters are compared.
    covariates : list of str, str or None
        Each study is adjusted for those of them that it has.
    simulated_epochs : int or None
        As for `interpretable`.

    Returns
    -------
    DataFrame
        The rows of replication.csv. It is empty if no task is shared.
    """
    extract_wanted(study)
    ensure_measured(study, method)
    table = _quantities_table(study, method)
    adjust_for = choose_covariates(table, covariates)
    tables = []
    for task in shared_tasks(study).values():
        if by_study := _effects_by_study(study, table, task, adjust_for):
            tables.append(pool_effects(pd.concat(by_study, ignore_index=True)))
    replication = stack([each.reindex(columns=COLUMNS) for each in tables], COLUMNS)
    if replication.empty:
        return replication

    quantities = replication["quantity"]
    units = data_dictionary(table).set_index("column")["unit"].to_dict() | PLAIN_FEATURES
    interpret = interpretable(study, simulated_epochs, method=method).to_dict()
    return replication.assign(
        method=method,
        kind=quantities.map(_KINDS),
        unit=quantities.map(units),
        interpret=quantities.map(interpret | dict.fromkeys(PLAIN_FEATURES, "yes")),
    )
