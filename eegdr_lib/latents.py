"""A study's latent stores: where they are, and how one is brought up to date."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib import cache, storage
from eegdr_lib.engine import make_room, return_free_memory
from eegdr_lib.errors import InputError
from eegdr_lib.locking import locked
from eegdr_lib.methods.registry import CONTROLS, METHODS

if TYPE_CHECKING:
    from eegdr_lib.methods.base import Method
    from eegdr_lib.study import Study

_YOURS = " (yours)"


def shown(name: str) -> str:
    """A user's method may have the name of a control, and must not be taken for it."""
    return name + _YOURS * (name in CONTROLS)


def latent_store(folder: Path, name: str) -> Path:
    return folder / f"latents/{name.removesuffix(_YOURS)}.zarr"


def stored_latents(folder: Path) -> dict[str, dict[str, Any]]:
    """The attributes of each latent store, up to date or not; built-in methods come first."""
    found = sorted(store.stem for store in folder.glob("latents/[!.]*.zarr"))
    names = [*(n for n in METHODS if n in found), *(n for n in found if n not in METHODS)]
    records = {name: storage.store_attributes(latent_store(folder, name)) for name in names}
    return {shown(name): record for name, record in records.items() if record}


def latent_inputs(study: "Study", learns: bool) -> dict[str, str]:
    inputs = {"signals": study.epochs.attrs["signals"]}
    if learns:
        held_out = study.held_out
        if len(held_out) == 1 and held_out.all():
            raise InputError("A method that learns needs at least two subjects.")
        folds = np.packbits(held_out).tobytes().hex()
        inputs["folds"] = cache.key(folds, study.labels["subject"].tolist())
    return inputs


def store_latents(
    study: "Study", wanted: dict[str, tuple["Method", object, dict]]
) -> dict[str, xr.Dataset]:
    """By name: a method, the settings that its latents depend on, and what is said of it."""
    missing = {}
    for name, (method, settings, about) in wanted.items():
        record = method.step.record(settings, study.seed, latent_inputs(study, method.learns))
        cache.trace("latents", name)
        if not method.step.is_current(latent_store(study.path, name) / ".zattrs", record, name):
            missing[name] = method, record, about
    if missing:
        with locked(study.path):
            make_room(study.epochs.sizes["epoch"], study.path)
            begun = [_begin_store(study, n, *own, len(missing) > 1) for n, own in missing.items()]
            # The first may take hours, and the others are stored while it runs.
            for finish in [*begun[1:], *begun[:1]]:
                finish()
    return {name: storage.open_store(latent_store(study.path, name)) for name in wanted}


def _begin_store(
    study: "Study",
    name: str,
    method: "Method",
    record: dict[str, Any],
    about: dict[str, str],
    alongside: bool,
) -> Callable[[], None]:
    """Start the work, and return what finishes and stores it. Hold the study's lock for both."""
    from eegdr_lib.methods.extraction import begin_extraction

    pieces, labels = study.path / f"cache/{name}-{record['fingerprint']}", study.labels
    subjects = pd.factorize(labels["subject"], sort=True)[0]
    given = study.path / "epochs.zarr", subjects, study.held_out, pieces
    wait = begin_extraction(name, method, *given, alongside)

    def finish() -> None:
        result = wait()
        result.coords["epoch_id"] = "epoch", labels["epoch_id"].to_numpy(object)
        result.attrs |= record | about | {"simulated": study.epochs.attrs["simulated"]}
        # By content too, so that what follows notices a forced run that changed them.
        result.attrs["fingerprint"] = cache.key(record, result["z"].values)
        with storage.atomic_directory(latent_store(study.path, name)) as scratch:
            storage.write_zarr(scratch, result)
        shutil.rmtree(pieces)
        del result
        return_free_memory()

    return finish
