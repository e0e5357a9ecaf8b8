"""A study's tables in the cache, and the rows that chapters publish in results/."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from eegdr_lib import cache, storage
from eegdr_lib.cache import Item, Step
from eegdr_lib.engine import make_room
from eegdr_lib.latents import latent_store
from eegdr_lib.locking import locked
from eegdr_lib.methods.registry import GROUPS
from eegdr_lib.study import Study


def depends_on(study: Study, methods: Sequence[str]) -> list:
    """Everything that a result about these methods depends on, short of its own settings."""
    stores = {name: latent_store(study.path, name) for name in methods}
    latents = [(name, storage.store_attributes(s)["fingerprint"]) for name, s in stores.items()]
    folds = cache.key(study.held_out) if study.splitter else len(study.held_out)
    return [study.epochs.attrs["fingerprint"], folds, latents]


def cached_tables(
    study: Study,
    step: Step,
    inputs: Mapping[Item, object],
    compute: Callable[[Item], pd.DataFrame] | None,
    here: bool = False,
) -> dict[Item, pd.DataFrame]:
    """`Step.files`, for tables about a study. Without `compute`, those that are stored."""
    folder = study.path / "cache/tables"
    seeded = {item: [study.seed, own] for item, own in inputs.items()}
    files = {item: step.file(folder, own) for item, own in seeded.items()}
    step.trace()
    if compute and not all(map(cache.is_fresh, files.values())):  # reading needs no lock
        with locked(study.path):
            make_room(study.epochs.sizes["epoch"], study.path)
            step.files(folder, seeded, compute, here=here)
    return {item: storage.load_table(file) for item, file in files.items() if file.exists()}


def stack(tables: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    """One table with these columns, even from none."""
    filled = [table for table in tables if len(table)]
    return pd.concat(filled or [pd.DataFrame(columns=columns)], ignore_index=True)[columns]


def _part(study: Study, name: str, group: str | None) -> Path:
    inputs = [group, depends_on(study, study.methods(group))]
    return study.path / f"cache/tables/{cache.key(f'published {name}', study.seed, inputs)}.npz"


def published(study: Study, name: str) -> pd.DataFrame | None:
    """The rows given to `publish` that are still up to date."""
    files = [_part(study, name, group) for group in (*GROUPS, None)]
    parts = [storage.load_table(file) for file in files if file.exists()]
    if not parts:
        return None
    table = stack(parts, list(dict.fromkeys(column for part in parts for column in part)))
    # Each group brings the controls' scores, perhaps from other settings. The first's stand.
    keys = table.columns.intersection(["method", "task", "readout", "level", "metric"])
    return table.drop_duplicates(keys) if name == "scores" else table


def publish(study: Study, name: str, table: pd.DataFrame, group: str | None = None) -> None:
    """Write results/<name>.csv, and offer it to the book's first page.

    Parameters
    ----------
    study : Study
    name : str
    table : DataFrame
    group : {"small", "medium", None}
        Each group of methods contributes its own rows.
    """
    cache.trace("shared table" if group else "table", name)
    with locked(study.path):
        storage.save_dataset(_part(study, name, group), table)
        study.save_table(name, published(study, name))
