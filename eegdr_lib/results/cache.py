"""Tables that are kept in a study under the fingerprint of all that they depend on."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from eegdr_lib import storage
from eegdr_lib.engine import run_tasks
from eegdr_lib.locking import locked
from eegdr_lib.methods.registry import GROUPS
from eegdr_lib.study import Study


def depends_on(study: Study, methods: Sequence[str]) -> list[Any]:
    """Everything that a result about these methods depends on, short of its own settings."""
    stores = {name: study.path / f"latents/{name}.zarr" for name in methods}
    latents = [(name, storage.store_attributes(s)["fingerprint"]) for name, s in stores.items()]
    return [study.epochs.attrs["fingerprint"], len(study.held_out), latents]


def _file(study: Study, name: str, inputs: Any) -> Path:
    return study.path / f"cache/tables/{storage.fingerprint(name, study.seed, inputs)}.npz"


def cached_table(study: Study, name: str, inputs: Any, compute: Callable[[], Any]) -> pd.DataFrame:
    file = _file(study, name, inputs)
    if not file.exists():
        with locked(study.path):
            storage.save_table(file, compute())
    return storage.load_table(file)


def cached_tables(
    study: Study, name: str, inputs: Mapping[Any, Any], compute: Callable[[Any], Any]
) -> dict[Any, pd.DataFrame]:
    """compute(item) on the workers, for each item that `inputs` maps to what it depends on."""
    files = {item: _file(study, name, own) for item, own in inputs.items()}
    if todo := [item for item, file in files.items() if not file.exists()]:
        with locked(study.path):
            for index, table in run_tasks(compute, todo, name):
                storage.save_table(files[todo[index]], table)
    return {item: storage.load_table(file) for item, file in files.items()}


def stack(tables: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    """One table with these columns, even from none."""
    filled = [table for table in tables if len(table)]
    return (
        pd.concat(filled, ignore_index=True)[columns] if filled else pd.DataFrame(columns=columns)
    )


def _part(study: Study, name: str, group: str | None) -> Path:
    return _file(study, f"published {name}", [group, depends_on(study, study.methods(group))])


def published(study: Study, name: str) -> pd.DataFrame | None:
    """The rows given to `publish` that are still up to date."""
    files = [_part(study, name, group) for group in (*GROUPS, None)]
    parts = [storage.load_table(file) for file in files if file.exists()]
    return stack(parts, list(parts[0].columns)) if parts else None


def publish(study: Study, name: str, table: pd.DataFrame, group: str | None = None) -> None:
    """Write results/<name>.csv. The two groups of methods each contribute their rows."""
    with locked(study.path):
        storage.save_table(_part(study, name, group), table)
        study.save_table(name, published(study, name))
