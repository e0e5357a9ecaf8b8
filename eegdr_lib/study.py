"""A study folder: what is stored where, and whether it is up to date."""

import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib import storage
from eegdr_lib.data.tasks import Task
from eegdr_lib.errors import InputError, require_choice
from eegdr_lib.evaluation.folds import subject_folds
from eegdr_lib.locking import locked
from eegdr_lib.methods.registry import METHODS, make_method
from eegdr_lib.models.base import BrainModel
from eegdr_lib.settings import SETTINGS_FILE, Settings

Choice = TypeVar("Choice")
_NO_EFFECT_ON_RESULTS = ("device",)


def _locate(path: Path) -> Path:
    """A notebook names its study by path. In a copied or moved study it means the one it is in."""
    here = Path.cwd().parent
    in_a_study = Path.cwd().name == "notebooks" and (here / SETTINGS_FILE).exists()
    if in_a_study and Settings.load(here).location == str(path):
        return here
    if not (path / SETTINGS_FILE).exists():
        raise InputError(
            f"{path} is not a study. Run the chapter `preprocessing` first, which makes one: "
            f"eegdr run --chapters preprocessing --out {path}"
        )
    return path


def stored_latents(folder: Path) -> dict[str, dict[str, Any]]:
    """The attributes of each latent store, up to date or not; built-in methods come first."""
    found = sorted(store.stem for store in folder.glob("latents/[!.]*.zarr"))
    names = [*(n for n in METHODS if n in found), *(n for n in found if n not in METHODS)]
    records = {name: storage.store_attributes(folder / f"latents/{name}.zarr") for name in names}
    return {name: record for name, record in records.items() if record}


def _tasks_of(epochs: xr.Dataset) -> dict[str, Task]:
    return {name: Task(name, tuple(classes)) for name, classes in epochs.attrs["tasks"]}


@dataclass(frozen=True)
class _OpenEpochs:
    version: tuple[int, int]  # of the store on disk, which a later step may replace
    epochs: xr.Dataset
    labels: pd.DataFrame
    held_out: np.ndarray


@lru_cache(maxsize=1)
def _in_worker(path: Path, settings: str) -> "Study":
    """A worker opens a study once for all its tasks, and again when the settings change."""
    return Study(path)


class Study:
    """The folder that `eegdr run` made. Chapters share nothing else."""

    def __init__(self, path: "str | Path | Study") -> None:
        given = path.path if isinstance(path, Study) else Path(str(path)).expanduser().resolve()
        self.path: Path = _locate(given)
        self.settings = Settings.load(self.path)
        if storage.interrupted(self.path) or storage.interrupted(self.path / "latents"):
            with suppress(InputError), locked(self.path):  # if it is busy, that run is mid-swap
                pass
        self._opened: _OpenEpochs | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, (self.path, storage.fingerprint(vars(self.settings)))

    @property
    def seed(self) -> int:
        return self.settings.seed

    def by_profile(self, quick: Choice, full: Choice) -> Choice:
        return full if self.settings.profile == "full" else quick

    # Epochs

    def _open_epochs(self) -> _OpenEpochs:
        store = self.path / "epochs.zarr"
        if not (store / ".zattrs").exists():
            raise InputError(f"{self.path} has no epochs. Run the chapter `preprocessing` first.")
        stat = (store / ".zattrs").stat()
        version = stat.st_ino, stat.st_mtime_ns
        if self._opened is None or self._opened.version != version:
            epochs = storage.open_store(store)
            columns = {n: c.values for n, c in epochs.coords.items() if c.dims == ("epoch",)}
            labels, tasks = pd.DataFrame(columns), _tasks_of(epochs).values()
            folds = subject_folds(labels, tasks, self.by_profile(quick=3, full=5), self.seed)
            self._opened = _OpenEpochs(version, epochs, labels, folds)
        return self._opened

    @property
    def epochs(self) -> xr.Dataset:
        """signal(epoch, channel, time) and psd(epoch, channel, freq), read when indexed."""
        return self._open_epochs().epochs

    @property
    def labels(self) -> pd.DataFrame:
        """A row for each epoch: recording, subject, split, onset and one column for each task."""
        return self._open_epochs().labels.copy()

    @property
    def recordings(self) -> pd.DataFrame:
        return pd.DataFrame(self.epochs.attrs["recordings"])

    @property
    def tasks(self) -> dict[str, Task]:
        return _tasks_of(self.epochs)

    @property
    def held_out(self) -> np.ndarray:
        """Bool (fold, epoch): True for evaluation, False for training."""
        return self._open_epochs().held_out.copy()

    # Latents

    def wants(self, name: str) -> bool:
        """Whether the built-in method `name` is among the study's methods."""
        return name in self.settings.methods

    def _latent_inputs(self, learns: bool) -> dict[str, str]:
        inputs = {"signals": self.epochs.attrs["signals"]}
        if learns:
            if len(self.held_out) == 1 and self.held_out.all():
                raise InputError("A method that learns needs at least two subjects.")
            folds = np.packbits(self.held_out).tobytes().hex()
            inputs["folds"] = storage.fingerprint(folds, self.labels["subject"].tolist())
        return inputs

    def _store_latents(self, name: str, method: Any, settings: Any, **about: str) -> xr.Dataset:
        from eegdr_lib.methods.extraction import extract

        store = self.path / f"latents/{name}.zarr"
        record = storage.provenance(settings, self.seed, self._latent_inputs(method.learns))
        if storage.store_attributes(store).get("fingerprint") != record["fingerprint"]:
            pieces, labels = self.path / f"cache/{name}-{record['fingerprint']}", self.labels
            subjects = pd.factorize(labels["subject"], sort=True)[0]
            with locked(self.path):
                epochs = self.path / "epochs.zarr"
                result = extract(name, method, epochs, subjects, self.held_out, pieces)
                result.coords["epoch_id"] = "epoch", labels["epoch_id"].to_numpy(object)
                result.attrs |= record | about | {"simulated": self.epochs.attrs["simulated"]}
                with storage.atomic_directory(store) as scratch:
                    storage.write_zarr(scratch, result)
                shutil.rmtree(pieces)
        return storage.open_store(store)

    def extract(self, name: str, **settings: Any) -> xr.Dataset:
        """The latents of a built-in method, computed unless they are up to date."""
        method = make_method(name, **settings)
        known = {"channels": self.epochs["channel"].values.tolist(), "random_state": self.seed}
        unset = method.get_params().keys() - settings.keys()
        method.set_params(**{key: value for key, value in known.items() if key in unset})
        recorded = {k: v for k, v in method.get_params().items() if k not in _NO_EFFECT_ON_RESULTS}
        entry = METHODS[name]
        return self._store_latents(name, method, recorded, family=entry.family, group=entry.group)

    def add_method(
        self,
        name: str,
        transformer: Any,
        view: str = "avg",
        *,
        normalise: bool = True,
        flatten: bool | None = None,
    ) -> xr.Dataset:
        """Fit a scikit-learn transformer per fold, without labels, and add it to the comparison.

        It gets the `view` "avg" (epoch, freq), "pc" (epoch, channel x freq) or "signal" (epoch,
        channel, time). Spectra are log-z, or linear power without `normalise`. `flatten` decides
        whether channels are joined into one axis; by default signals are only if they must be.

        A BrainModel in place of the transformer is fitted to each spectrum of the view.
        """
        from eegdr_lib.methods.brain import ModelFit
        from eegdr_lib.methods.custom import VIEWS, CustomMethod, describe

        require_choice("view", view, VIEWS)
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,59}", name) or name.lower() in METHODS:
            raise InputError(f"{name!r} must be a new name of letters, digits and underscores.")
        method: Any = CustomMethod(transformer, view, normalise, flatten)
        if isinstance(transformer, BrainModel):
            require_choice("view for a brain model", view, ["avg", "pc"])
            channels = self.epochs["channel"].values.tolist()
            method = ModelFit(transformer, view == "pc", random_state=self.seed, channels=channels)
        elif not all(hasattr(transformer, need) for need in ("fit", "transform", "get_params")):
            raise InputError(f"{type(transformer).__name__} is not a scikit-learn transformer.")
        group = "small" if view == "avg" else "medium"
        return self._store_latents(name, method, describe(method), family="your own", group=group)

    def _current(self) -> dict[str, dict[str, Any]]:
        stored = stored_latents(self.path)
        any_learns = any("folds" in record["inputs"] for record in stored.values())
        inputs = self._latent_inputs(any_learns).items()
        return {name: r for name, r in stored.items() if r["inputs"].items() <= inputs}

    def latents(self, name: str) -> xr.Dataset:
        """z(fold, epoch, feature) of a method that is up to date."""
        require_choice("method", name, [*METHODS, *stored_latents(self.path)])
        if name not in self._current():
            remedy = "Add it again with `add_method`"
            if name in METHODS:
                remedy = f"Run the chapter `{METHODS[name].chapter}` first"
            raise InputError(f"The latents of {name} are absent or out of date. {remedy}.")
        return storage.open_store(self.path / f"latents/{name}.zarr")

    def methods(self, group: str | None = None) -> list[str]:
        """The up-to-date methods that are compared; `group` is "small" or "medium"."""
        return [
            name
            for name, record in self._current().items()
            if group in (None, record["group"]) and (name not in METHODS or self.wants(name))
        ]

    def save_table(self, name: str, table: pd.DataFrame) -> None:
        """Write results/<name>.csv."""
        with locked(self.path):
            storage.write_csv(self.path / f"results/{name}.csv", table)
