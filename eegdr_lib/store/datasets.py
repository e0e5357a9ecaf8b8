"""Arrays and tables on disk: small ones as .npz files, large ones as zarr stores.

Each is written atomically, and none is ever loaded by unpickling.
"""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib.core.errors import InputError
from eegdr_lib.store.files import as_json, atomic_file, check_format, file_fingerprint, read_json
from eegdr_lib.store.in_use import patiently
from eegdr_lib.store.misdeclared import Redeclared, is_misdeclared

TABLE_ROWS = "_row"  # the one dimension of a stored table
_FEW_EPOCHS = 5000  # the labels of more take too much memory to be kept for many stores


def _as_text(values: np.ndarray) -> np.ndarray:
    """Fixed-width text, which is empty where a value is missing, and never "nan" or "None"."""
    objects = values.astype(object)
    return np.where(pd.isna(objects), "", objects).astype(str)


def save_dataset(path: Path, dataset: xr.Dataset | pd.DataFrame) -> None:
    """A small Dataset, or a table of numbers and strings, as one .npz file."""
    if isinstance(dataset, pd.DataFrame):
        dataset = xr.Dataset({name: (TABLE_ROWS, dataset[name].to_numpy()) for name in dataset})
    names = list(dataset.variables)
    layout = {
        "variables": [[name, dataset[name].dims, name in dataset.coords] for name in names],
        "attrs": dataset.attrs,
    }
    arrays = [dataset[name].values for name in names]
    arrays = [_as_text(array) if array.dtype == object else array for array in arrays]
    with atomic_file(path) as scratch, scratch.open("wb") as file:
        np.savez(file, *arrays, layout=json.dumps(layout, default=as_json))


def load_dataset(path: Path, only: tuple[str, ...] | None = None) -> xr.Dataset:
    with np.load(path, allow_pickle=False) as file:
        layout = json.loads(str(file["layout"]))
        dataset = xr.Dataset(attrs=layout["attrs"])
        for index, (name, dims, is_coordinate) in enumerate(layout["variables"]):
            if only is None or name in only:
                (dataset.coords if is_coordinate else dataset)[name] = dims, file[f"arr_{index}"]
    return dataset


def load_table(path: Path) -> pd.DataFrame:
    """Without a Dataset in between, since a chapter loads hundreds of small tables."""
    with np.load(path, allow_pickle=False) as file:
        names = [name for name, _, _ in json.loads(str(file["layout"]))["variables"]]
        return pd.DataFrame({name: file[f"arr_{index}"] for index, name in enumerate(names)})


def _with_fixed_width_text(dataset: xr.Dataset) -> xr.Dataset:
    """Variable-width strings come in a dtype that scikit-learn refuses."""
    texts = {
        name: coordinate.copy(data=_as_text(coordinate.values))
        for name, coordinate in dataset.coords.variables.items()
        if coordinate.dtype.kind in "OT"
    }
    return dataset.assign_coords(texts)


def write_zarr(path: Path, dataset: xr.Dataset, **options: Any) -> None:
    dataset = _with_fixed_width_text(dataset)
    # Zarr format 2 has strings and consolidated metadata in its specification; format 3 warns.
    dataset.to_zarr(path, mode="w-", zarr_format=2, consolidated=True, **options)


def store_attributes(path: Path) -> dict[str, Any]:
    """The attributes of a zarr store, or {} if there is none."""
    attributes = read_json(path / ".zattrs", {})
    if attributes:
        check_format(attributes, path)
    return attributes


def _open_zarr(path: Path, needs_redeclaring: bool) -> xr.Dataset:
    source = Redeclared(path, read_only=True) if needs_redeclaring else path
    store = xr.open_zarr(source, chunks=None, consolidated=True, zarr_format=2, decode_cf=True)
    return _with_fixed_width_text(store)


@lru_cache(maxsize=32)
def _opened_before(path: Path, needs_redeclaring: bool, version: tuple) -> xr.Dataset:
    """With its coordinates read. Opening takes long, and a run asks for a store many times."""
    store = _open_zarr(path, needs_redeclaring)
    for coordinate in store.coords.variables.values():
        coordinate.load()
    return store


def _version_on_disk(path: Path) -> tuple:
    """Changes when the store is replaced, or its attributes are."""
    description = path / ".zmetadata"
    stat = description.stat()
    return stat.st_ino, stat.st_mtime_ns, patiently(lambda: file_fingerprint(description))


def open_store(path: Path) -> xr.Dataset:
    """Open lazily, after checking the format version and that no codec unpickles."""
    store_attributes(path)
    gathered = read_json(path / ".zmetadata", {}).get("metadata", {})
    arrays = [read_json(file) for file in path.glob("*/.zarray")]
    for entry in arrays + [entry for name, entry in gathered.items() if name.endswith(".zarray")]:
        codecs = [entry.get("compressor"), *(entry.get("filters") or [])]
        if any(codec and codec.get("id") == "pickle" for codec in codecs):
            raise InputError(f"{path} holds pickled data, which eegdr never writes or loads.")
    needs_redeclaring = any(map(is_misdeclared, arrays))
    epoch_ids = gathered.get("epoch_id/.zarray")
    if not epoch_ids or epoch_ids["shape"][0] > _FEW_EPOCHS:
        return _open_zarr(path, needs_redeclaring)
    shared = _opened_before(path.absolute(), needs_redeclaring, _version_on_disk(path))
    return shared.copy(deep=True)  # so that nothing which the caller reads or changes is kept
