"""A study folder: what is stored where, and whether it is up to date."""

import re
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib import cache, storage
from eegdr_lib.data.tasks import CONDITION, SESSION, Task
from eegdr_lib.errors import InputError, require_choice
from eegdr_lib.evaluation.folds import split_by, subject_folds
from eegdr_lib.latents import latent_inputs, latent_store, shown, store_latents, stored_latents
from eegdr_lib.locking import locked
from eegdr_lib.methods.registry import METHODS, make_method
from eegdr_lib.models.base import BrainModel
from eegdr_lib.settings import SETTINGS_FILE, Settings

if TYPE_CHECKING:
    from mne.io import BaseRaw
    from sklearn.base import BaseEstimator
    from sklearn.model_selection import BaseCrossValidator

    from eegdr_lib.data.cleaning import Cleaning
    from eegdr_lib.methods.base import Method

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


def _require_new_name(name: str, taken: Container[str]) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,59}", name) or name.lower() in taken:
        raise InputError(f"{name!r} must be a new name of letters, digits and underscores.")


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
    """The folder that `eegdr run` made. Chapters share nothing else.

    Parameters
    ----------
    path : path or Study
    """

    def __init__(self, path: "str | Path | Study") -> None:
        given = path.path if isinstance(path, Study) else Path(str(path)).expanduser().resolve()
        self.path: Path = _locate(given)
        self.settings = Settings.load(self.path)
        if storage.interrupted(self.path) or storage.interrupted(self.path / "latents"):
            with suppress(InputError), locked(self.path):  # if it is busy, that run is mid-swap
                pass
        self._opened: _OpenEpochs | None = None

    def __reduce__(self) -> tuple:
        return _in_worker, (self.path, cache.key(vars(self.settings)))

    @property
    def seed(self) -> int:
        """The seed of everything random in the study."""
        return self.settings.seed

    def by_profile(self, quick: Choice, full: Choice) -> Choice:
        """The value for the study's profile.

        Parameters
        ----------
        quick, full : object
        """
        return full if self.settings.profile == "full" else quick

    # Epochs

    def preprocess(
        self, cleaning: "Cleaning", simulated_subjects: int = 36, simulated_seconds: int = 90
    ) -> dict[str, Path]:
        """Clean the recordings that are new or changed, and store all epochs.

        Parameters
        ----------
        cleaning : Cleaning
        simulated_subjects, simulated_seconds : int
            The size of the simulated cohort, which a study without data uses.

        Returns
        -------
        dict
            The path of each recording, by its name in `recordings`.
        """
        from eegdr_lib.data import epoch_store, simulated, sources

        with locked(self.path):
            folder = None
            if not self.settings.data:
                size = simulated_subjects, simulated_seconds
                folder = simulated.write_simulated_cohort(self.path / "simulated", *size, self.seed)
            wanted = cleaning.channels, cleaning.interpolate
            cohort = sources.study_cohort(
                self.settings, *wanted, folder, cleaning.reading, self.path
            )
            epoch_store.build_epoch_store(cohort, cleaning, self.seed, self.path)
            self.save_table("recordings", self.recordings)
        return {recording.file: recording.path for recording in cohort.recordings}

    def cleaning(self, own_steps: "Sequence[Callable]" = ()) -> "Cleaning":
        """The settings that made the epochs, with the channels and states that were found.

        Parameters
        ----------
        own_steps : list of callable
            Yours, if the study has any: it keeps no code.
        """
        from eegdr_lib.data import Cleaning, Reading

        stored = dict(self.epochs.attrs["settings"])
        if cache.key(stored.pop("own_steps", [])) != cache.key(cache.describe(own_steps)):
            raise InputError(f"{self.path} was cleaned with other `own_steps`. Give the same ones.")
        reading = Reading(**{"states": ()} | stored.pop("reading", {}))
        stored["channels"] = self.epochs["channel"].values.tolist()
        return Cleaning(**stored, own_steps=own_steps, reading=reading)

    def _remember(self, **changes: dict) -> None:
        with locked(self.path):
            self.settings = replace(Settings.load(self.path), **changes)  # type: ignore[arg-type]
            self.settings.save(self.path)
        self._opened = None

    def set_splitter(self, splitter: "BaseCrossValidator | None", groups: str = "subject") -> None:
        """Make the study's folds with a scikit-learn splitter, or with None by the default rule.

        Parameters
        ----------
        splitter : scikit-learn splitter or None
            It gets a row for each subject, in sorted order, so no person is ever on both sides.
            Its `y` is the subject's class in the first task that has classes.
        groups : str
            The column of `labels` that it gets as `groups`, such as the site.
        """
        tasks = self.tasks.values()
        folds = {} if splitter is None else split_by(splitter, self.labels, tasks, groups)
        self._remember(folds=folds)

    @property
    def splitter(self) -> str:
        """The name of your splitter, or "" if the folds are the default ones."""
        applies = self.settings.folds.get("subjects") == sorted(set(self.labels["subject"]))
        return self.settings.folds["name"] if applies else ""

    def add_readout(self, name: str, estimator: "BaseEstimator | None") -> None:
        """Score every method with a scikit-learn classifier or regressor too.

        Parameters
        ----------
        name : str
            Its name in the column `readout`. A classifier and a regressor may share one.
        estimator : scikit-learn estimator or None
            It gets standardised latents (epoch, feature) of each fold's training subjects, for
            each task of its kind. None removes the read-out.
        """
        from eegdr_lib.results.readouts import run_own

        _require_new_name(name, ["linear", "mlp"])
        own = dict(self.settings.readouts)
        kinds = own.pop(name, {})
        if estimator is not None:
            own[name] = kinds | run_own(self, name, estimator)
        self._remember(readouts=own)

    def _open_epochs(self) -> _OpenEpochs:
        store = self.path / "epochs.zarr"
        if not (store / ".zattrs").exists():
            raise InputError(f"{self.path} has no epochs. Run the chapter `preprocessing` first.")
        stat = (store / ".zattrs").stat()
        version = stat.st_ino, stat.st_mtime_ns
        if self._opened is None or self._opened.version != version:
            cache.trace("epochs", "*")
            epochs = storage.open_store(store)
            blank = "epoch", np.full(epochs.sizes["epoch"], "", object)  # format 1 may lack these
            epochs = epochs.assign_coords(
                {n: blank for n in (CONDITION, SESSION) if n not in epochs}
            )
            columns = {n: c.values for n, c in epochs.coords.items() if c.dims == ("epoch",)}
            labels = pd.DataFrame(columns)
            tasks = _tasks_of(epochs).values()
            folds = subject_folds(labels, tasks, self.by_profile(quick=3, full=5), self.seed)
            if self.settings.folds.get("subjects") == sorted(set(labels["subject"])):
                own = self.settings.folds["held_out"]
                folds = np.array([labels["subject"].isin(subjects) for subjects in own])
            self._opened = _OpenEpochs(version, epochs, labels, folds)
        return self._opened

    @property
    def epochs(self) -> xr.Dataset:
        """signal(epoch, channel, time) and psd(epoch, channel, freq), read when indexed."""
        return self._open_epochs().epochs

    @property
    def labels(self) -> pd.DataFrame:
        """For each epoch: recording, subject, split, condition, session, onset, and each task."""
        return self._open_epochs().labels.copy()

    @property
    def recordings(self) -> pd.DataFrame:
        """A row for each file, as in results/recordings.csv."""
        return pd.DataFrame(self.epochs.attrs["recordings"])

    @property
    def tasks(self) -> dict[str, Task]:
        """Each task by its name, with `.kind` and `.classes`."""
        return _tasks_of(self.epochs)

    @property
    def held_out(self) -> np.ndarray:
        """Bool (fold, epoch): True for evaluation, False for training."""
        return self._open_epochs().held_out.copy()

    # Latents

    def wants(self, name: str) -> bool:
        """Whether a built-in method is among the study's methods.

        Parameters
        ----------
        name : str
        """
        cache.trace("latents", name)
        return name in self.settings.methods

    def extract(self, name: str, **settings: object) -> xr.Dataset:
        """The latents of a built-in method, computed unless they are up to date.

        Parameters
        ----------
        name : str
        **settings
            As for `make_method`.

        Returns
        -------
        xarray.Dataset
            As `latents`.
        """
        return self.extract_all({name: settings})[name]

    def extract_all(self, settings: Mapping[str, Mapping[str, object]]) -> dict[str, xr.Dataset]:
        """`extract` for several methods at once, so that one long training leaves no core idle.

        Parameters
        ----------
        settings : {name: {setting: value}}
            The workers take them in this order, so put the slowest first.

        Returns
        -------
        {name: xarray.Dataset}
        """
        known = {"channels": self.epochs["channel"].values.tolist(), "random_state": self.seed}
        wanted: dict = {}
        for name, own in settings.items():
            method = make_method(name, **own)
            unset = method.get_params().keys() - own.keys()
            method.set_params(**{key: value for key, value in known.items() if key in unset})
            kept = {k: v for k, v in method.get_params().items() if k not in _NO_EFFECT_ON_RESULTS}
            wanted[name] = (
                method,
                kept,
                {"family": METHODS[name].family, "group": METHODS[name].group},
            )
        return store_latents(self, wanted)

    def add_method(
        self,
        name: str,
        transformer: "BaseEstimator | BrainModel",
        view: str = "avg",
        *,
        normalise: bool = True,
        flatten: bool | None = None,
    ) -> xr.Dataset:
        """Fit a scikit-learn transformer per fold, without labels, and add it to the comparison.

        Parameters
        ----------
        name : str
        transformer : scikit-learn transformer or BrainModel
            A model is fitted to each spectrum of the view.
        view : {"avg", "pc", "signal"}
            It gets (epoch, freq), (epoch, channel x freq), or volts (epoch, channel, time).
        normalise : bool
            Spectra are log-z, or without this in V²/Hz.
        flatten : bool or None
            Whether channels are joined into one axis; by default signals are only if they
            must be.

        Returns
        -------
        xarray.Dataset
            As `latents`.
        """
        _require_new_name(name, METHODS)
        method = self._own_method(transformer, view, normalise, flatten)
        about = {"family": "your own", "group": "small" if view == "avg" else "medium"}
        return store_latents(self, {name: (method, cache.key(method), about)})[name]

    def _own_method(
        self, transformer: Any, view: str, normalise: bool, flatten: bool | None
    ) -> "Method":
        from eegdr_lib.methods.custom import own_method

        channels = self.epochs["channel"].values.tolist()
        return own_method(transformer, view, normalise, flatten, channels, self.seed)

    def as_added(self, name: str, transformer: "BaseEstimator | BrainModel") -> "Method":
        # The study keeps only a key of what `add_method` was given, so the options are tried.
        for options in product([True, False], [None, True, False]):
            method = self._own_method(transformer, "avg", *options)
            if cache.key(method) == self.latents(name).attrs["settings"]:
                return method
        raise InputError(f"{name} was added with other code or settings. Add it again.")

    def current_latents(self) -> dict[str, dict[str, Any]]:
        # The attributes of the stores that are of today's epochs and folds.
        stored = stored_latents(self.path)
        any_learns = any("folds" in record["inputs"] for record in stored.values())
        inputs = latent_inputs(self, any_learns).items()
        return {name: r for name, r in stored.items() if r["inputs"].items() <= inputs}

    def latents(self, name: str) -> xr.Dataset:
        """The store of a method whose epochs and folds are the study's.

        Parameters
        ----------
        name : str

        Returns
        -------
        xarray.Dataset
            z(fold, epoch, feature), and what else the method reports. `fold` has length 1
            unless the method learns.
        """
        name = shown(name)
        require_choice("method", name, [*METHODS, *stored_latents(self.path)])
        cache.trace("latents", name)
        if name not in self.current_latents():
            remedy = "Add it again with `add_method`"
            if name in METHODS:
                remedy = f"Run the chapter `{METHODS[name].chapter}` first"
            raise InputError(f"The latents of {name} are absent or out of date. {remedy}.")
        return storage.open_store(latent_store(self.path, name))

    def methods(self, group: str | None = None) -> list[str]:
        """The names of the methods that are up to date and compared.

        Parameters
        ----------
        group : {"small", "medium", None}
            Those of the averaged spectrum, those of every channel, or all.
        """
        cache.trace("latents", "*")
        return [
            name
            for name, record in self.current_latents().items()
            if group in (None, record["group"]) and (name not in METHODS or self.wants(name))
        ]

    def table(self, method: str, level: str = "recording") -> pd.DataFrame:
        """A method's latents with the labels, ready for R or SPSS.

        Parameters
        ----------
        method : str
            One that reads each channel, such as "ctm_map_pc", gives a row for each channel. One
            that learns gives the latents of its first fold, so that all are in one space.
        level : {"recording", "epoch"}
            A row for each recording and condition, with the means of its epochs; or for each epoch.

        Returns
        -------
        DataFrame
            `results.data_dictionary` explains its columns.
        """
        from eegdr_lib.results.parameters import parameter_table

        return parameter_table(self, method, level)

    def transform(
        self, recording: "BaseRaw | Path | str", method: str, own_steps: "Sequence[Callable]" = ()
    ) -> xr.DataArray:
        """The latents of a new recording, cleaned with the study's settings. Nothing is stored.

        Parameters
        ----------
        recording : mne.io.Raw or path
        method : str
            A built-in one of the study's. One that learns is fitted again, as in the first fold.
        own_steps : list of callable
            As for `cleaning`.

        Returns
        -------
        xarray.DataArray (epoch, feature)
            With each epoch's `onset` in s and its `condition`.
        """
        from eegdr_lib.results.new_recording import clean_new, encoder

        self.latents(method)  # a wrong name should not wait for the cleaning
        epochs = clean_new(recording, self.cleaning(own_steps), self.seed).kept
        z = encoder(self, method)(epochs)["z"]
        return z.assign_coords(onset=epochs["onset"], condition=epochs["state"])

    def save_table(self, name: str, table: pd.DataFrame) -> None:
        """Write results/<name>.csv.

        Parameters
        ----------
        name : str
        table : DataFrame
        """
        cache.trace("table", name)
        with locked(self.path):
            storage.write_csv(self.path / f"results/{name}.csv", table)
