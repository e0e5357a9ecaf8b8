"""The sites of a comparison: which of its spectra come from where, and what each site offers.

A comparison is a study whose epochs are the spectra of other studies, on their common ground. A
site is one of those studies, or with `--by` one value of a label. The epoch store describes them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eegdr_lib.core.errors import InputError
from eegdr_lib.data.tasks import Task
from eegdr_lib.study.folder import StudyFolder


@dataclass(frozen=True)
class Site:
    name: str
    rows: np.ndarray  # positions in `study.labels`
    tasks: dict[str, Task]  # those that it supports by itself, with the classes that it has
    covariates: tuple[str, ...]  # those of "age" and "sex" that vary in it
    # For each other site, those of `rows` whose signal, spectrum or person is in that site too.
    copies: dict[str, np.ndarray]


def site_records(study: StudyFolder) -> list[dict[str, Any]]:
    """What the epoch store says of each site."""
    if "sites" not in study.epochs.attrs:
        raise InputError(f"{study.path} is not a comparison. `eegdr compare` makes one.")
    return study.epochs.attrs["sites"]


def sites_of(study: StudyFolder) -> dict[str, Site]:
    """The studies or sites of a comparison by their names, in the order in which they were given.

    Parameters
    ----------
    study : Study
        One that `eegdr compare` made.

    Returns
    -------
    {name: Site}
        Each has `rows` (positions in `study.labels`), `tasks`, `covariates` (those of age and sex
        that it has) and `copies` (for each other site, the rows whose person is there too).
    """
    return {
        record["name"]: Site(
            name=record["name"],
            rows=np.arange(record["start"], record["stop"]),
            tasks={name: Task(name, tuple(classes)) for name, classes in record["tasks"]},
            covariates=tuple(record["covariates"]),
            copies={other: np.array(rows, int) for other, rows in record["copies"].items()},
        )
        for record in site_records(study)
    }
