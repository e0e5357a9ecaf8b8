"""A study's latent stores: where they are, and how one is brought up to date."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from eegdr_lib import cache, storage
from eegdr_lib.engine import return_free_memory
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


def begin_store(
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
