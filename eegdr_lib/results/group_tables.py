"""Two tables of the chapter `groups`: the rows behind one effect, and the groups' fitted spectra.

The first lets a reader estimate an effect again with plain statsmodels. The second is
results/group_spectra.csv, from which the book's first page draws the spectra.
"""

from collections.abc import Mapping, Sequence, Sized

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib.core.errors import require_choice
from eegdr_lib.data.label_columns import column_of_label
from eegdr_lib.data.tasks import CONDITION, Task
from eegdr_lib.evaluation.effects import contrasts, group_effects
from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.study import Study
from eegdr_lib.study.published import published

_SQUARED_MICROVOLTS_PER_SQUARED_VOLT = 1e12


def _as_indicators(columns: pd.DataFrame) -> pd.DataFrame:
    """Numbers stay, and a column of classes becomes a column of 0 and 1 for each but the first."""
    numbers = pd.get_dummies(columns, drop_first=True) if columns.shape[1] else columns
    return numbers.astype(float).add_prefix("adjust for ")


def effect_to_check(
    table: pd.DataFrame,
    task: Task | None,
    kinds: Mapping[str, str],
    covariates: Sequence[str],
    quantity: str,
) -> pd.Series | None:
    """The library's effect on one quantity, for the task's first contrast that has one.

    Parameters
    ----------
    table, task, kinds, covariates
        As for `evaluation.group_effects`, but the task may be None.
    quantity : str
        One of `kinds`.

    Returns
    -------
    Series or None
        A row of groups.csv; None if there is no task, or nothing can be estimated.
    """
    require_choice("quantity", quantity, kinds)
    if task is None:
        return None
    effects = group_effects(table, task, kinds, covariates).dropna(subset="p_value")
    rows = effects[effects["quantity"] == quantity]
    return rows.iloc[0] if len(rows) else None


def rows_of_effect(
    table: pd.DataFrame, task: Task, effect: pd.Series, covariates: Sequence[str]
) -> pd.DataFrame:
    """The rows of a table of fits that one effect rests on, as numbers for a regression.

    Parameters
    ----------
    table : DataFrame
        From `study.table`.
    task : Task
    effect : Series
        One of that task's rows of groups.csv.
    covariates : list of str
        From `choose_covariates`. Rows that lack one are left out.

    Returns
    -------
    DataFrame
        `subject`; the quantity's `value`; the `label`, which is 1 and 0 for the contrast's two
        classes; and the covariates and conditions to adjust for.
    """
    task_column = column_of_label(table, task.name)
    label = contrasts(task, table[task_column])[effect["contrast"]]
    columns = [column_of_label(table, name) for name in covariates]
    known = table[[column for column in columns if column != task_column]].replace("", None)
    value = table[effect["quantity"]]
    is_complete = label.notna() & np.isfinite(value) & known.notna().all(axis=1)

    predictors = _as_indicators(known[is_complete]).assign(label=label[is_complete])
    conditions = _as_indicators(table.loc[is_complete, [CONDITION]].astype(str))
    for name, indicator in conditions.items():
        # A condition that only repeats the label, as when it is the task, is not adjusted for.
        before = np.c_[np.ones(len(predictors)), predictors]
        if np.linalg.matrix_rank(np.c_[before, indicator]) > np.linalg.matrix_rank(before):
            predictors[name] = indicator
    return pd.DataFrame({"subject": table["subject"], "value": value})[is_complete].join(predictors)


def group_spectra_table(
    study: Study, method: str, task: Task | None, people: Mapping[str, Sized], fit: xr.Dataset
) -> pd.DataFrame:
    """The rows of group_spectra.csv: each group's mean spectrum and its fit.

    Parameters
    ----------
    study : Study
    method : str
        The estimator of the fit.
    task : Task or None
    people : {group: its people}
    fit : xarray.Dataset
        From `refit`, with a spectrum for each of those groups.

    Returns
    -------
    DataFrame
        `task`, `group`, the number of `people`, `method`, `freq`, and the power of the `data` and
        of the `fitted` model, with its `unit`.
    """
    tables = []
    for row, (group, members) in enumerate(people.items()):
        columns = {
            "task": task.name if task else "",
            "group": group,
            "people": len(members),
            "method": method,
            "freq": fit["freq"].values,
            "data": _SQUARED_MICROVOLTS_PER_SQUARED_VOLT * fit["data"].values[row],
            "fitted": _SQUARED_MICROVOLTS_PER_SQUARED_VOLT * fit["fitted"].values[row],
            "unit": study.power_unit,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def method_of_groups(study: Study) -> str:
    """The estimator behind groups.csv. The chapters of earlier releases used the best fit."""
    spectra = published(study, "group_spectra")
    return MEASURED if spectra is None else spectra["method"].iloc[0]
