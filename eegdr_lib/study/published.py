"""The tables in a study's results/ folder.

Several chapters may add rows to one table, so each one's part is kept in the cache, under the key
of the epochs and latents that it is about. The table is the parts that are about today's.
"""

from pathlib import Path

import pandas as pd

from eegdr_lib.methods.registry import GROUPS, MEASURED
from eegdr_lib.store.datasets import load_table, save_dataset
from eegdr_lib.store.file_names import require_new_file
from eegdr_lib.store.files import csv_bytes, file_fingerprint, write_csv
from eegdr_lib.store.keys import content_key
from eegdr_lib.store.locking import locked
from eegdr_lib.store.watching import note_made, question, unwatched
from eegdr_lib.study.folder import StudyFolder
from eegdr_lib.study.latents import compared_names, current_records
from eegdr_lib.study.stored_tables import depends_on, stack, tables_folder


def _csv(study: StudyFolder, name: str) -> Path:
    return study.path / f"results/{name}.csv"


def write_result_table(study: StudyFolder, name: str, table: pd.DataFrame) -> None:
    note_made(_csv(study, name))
    with locked(study.path):
        require_new_file(_csv(study, name))
        write_csv(_csv(study, name), table)


def _places(study: StudyFolder, name: str, group: str | None) -> list[Path]:
    """Where the part is written; and where an earlier release wrote it, if that was elsewhere."""
    about = [compared_names(study, group)]
    if name in ("groups", "group_spectra") and MEASURED in current_records(study):
        about.insert(0, [MEASURED])  # no other method changes it
    keys = [
        content_key(f"published {name}", study.seed, [group, depends_on(study, methods)])
        for methods in about
    ]
    return [tables_folder(study) / f"{key}.npz" for key in keys]


def _stored_part(study: StudyFolder, name: str, group: str | None) -> Path | None:
    return next((file for file in _places(study, name, group) if file.exists()), None)


@question
def published(study: StudyFolder, name: str) -> pd.DataFrame | None:
    """The rows given to `publish` that are still up to date."""
    files = [_stored_part(study, name, group) for group in (*GROUPS, None)]
    parts = [load_table(file) for file in files if file]
    if not parts:
        return None
    table = stack(parts, list(dict.fromkeys(column for part in parts for column in part)))
    # Each group brings the controls' scores, perhaps from other settings. The first's stand.
    keys = table.columns.intersection(["method", "task", "readout", "level", "metric"])
    return table.drop_duplicates(keys) if name == "scores" else table


@question
def state_of_part(study: StudyFolder, name: str, group: str | None) -> tuple[str, bool] | None:
    """A part's fingerprint, and whether the CSV file shows it. Other parts may come and go."""
    part, csv = _stored_part(study, name, group), _csv(study, name)
    if part is None or not csv.exists():
        return None
    return file_fingerprint(part), csv.read_bytes() == csv_bytes(published(study, name))


def publish(study: StudyFolder, name: str, table: pd.DataFrame, group: str | None = None) -> None:
    """Write results/<name>.csv, and offer it to the book's first page.

    Parameters
    ----------
    study : Study
    name : str
    table : DataFrame
    group : {"small", "medium", None}
        Each group of methods contributes its own rows.
    """
    with unwatched(), locked(study.path):
        save_dataset(_places(study, name, group)[0], table)
        write_result_table(study, name, published(study, name))
    state_of_part(study, name, group)  # asked, so that the page depends on it
