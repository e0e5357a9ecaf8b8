"""The covariates that a comparison of groups adjusts for, from a notebook's setting."""

import pandas as pd

from eegdr_lib.core.errors import require_choice
from eegdr_lib.core.parsing import parse_list
from eegdr_lib.data.label_columns import column_of_label, users_columns
from eegdr_lib.data.tables import column_name
from eegdr_lib.data.tasks import CONDITION, COVARIATES, SESSION
from eegdr_lib.models.measurement import TERMS

_OUR_COVARIATES = (CONDITION, SESSION, "split", "channel", *TERMS)


def choose_covariates(table: pd.DataFrame, wanted: object) -> list[str]:
    """The columns that a notebook's `covariates` names. Age and sex may be absent.

    Parameters
    ----------
    table : DataFrame
        From `study.table`.
    wanted : list of str, or that as text
        "sex" also stands for a column `gender`. If a label and a measurement term share a name,
        it means the label.

    Returns
    -------
    list of str
    """
    choices = users_columns(table) + [name for name in _OUR_COVARIATES if name in table]
    if wanted == "none" and wanted not in choices:
        return []
    chosen = []
    for requested in map(str, parse_list(wanted)):
        name = column_name(requested)
        column = column_of_label(table, requested)
        if column not in choices:
            column = "gender" if name == "sex" else name
        if column in choices or name not in COVARIATES:
            require_choice("covariate", column, choices)
            chosen.append(column)
    return list(dict.fromkeys(chosen))
