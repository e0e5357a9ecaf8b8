"""A store that was opened before is still read as it is on the disk."""

import numpy as np
import xarray as xr
from helpers import spectral_study

from eegdr_lib.store.datasets import open_store


def test_what_one_reader_changes_does_not_reach_the_next(study):
    path = study.path / "epochs.zarr"
    first = open_store(path)
    first["psd"].values[:] = 0
    first["age"].values[:] = 0
    first.attrs["tasks"].clear()
    second, on_disk = open_store(path), xr.open_zarr(path, chunks=None)
    for name in ("psd", "age"):
        np.testing.assert_array_equal(second[name], on_disk[name])
    assert second.attrs == on_disk.attrs


def test_a_replaced_store_is_opened_anew(study):
    def reverse_ages(signal, per_epoch):
        per_epoch["age"] = per_epoch["age"][::-1]

    ages = open_store(study.path / "epochs.zarr")["age"].values
    spectral_study(study.path, alter=reverse_ages)
    np.testing.assert_array_equal(open_store(study.path / "epochs.zarr")["age"], ages[::-1])
