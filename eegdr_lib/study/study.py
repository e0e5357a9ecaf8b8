"""`Study`: all that users and chapters do with a study. The work is in the modules beside it."""

import re
from collections.abc import Callable, Container, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from eegdr_lib.core.errors import InputError
from eegdr_lib.evaluation.folds import split_by
from eegdr_lib.methods.registry import METHODS
from eegdr_lib.models.brain_model import BrainModel
from eegdr_lib.study import choosing_methods, latents, preprocessing
from eegdr_lib.study.folder import StudyFolder
from eegdr_lib.study.published import write_result_table

if TYPE_CHECKING:
    from mne.io import BaseRaw
    from numpy.typing import ArrayLike
    from sklearn.base import BaseEstimator
    from sklearn.model_selection import BaseCrossValidator

    from eegdr_lib.data.cleaning import Cleaning
    from eegdr_lib.methods.interface import Method


def _require_new_name(name: str, taken: Container[str]) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,59}", name) or name.lower() in taken:
        raise InputError(f"{name!r} must be a new name of letters, digits and underscores.")


class Study(StudyFolder):
    """The folder that `eegdr run` made. Chapters share nothing else.

    Parameters
    ----------
    path : path or Study
    """

    def preprocess(
        self,
        cleaning: "Cleaning",
        simulated_subjects: int = 36,
        simulated_seconds: int = 90,
        missing: object = None,
    ) -> dict[str, Path]:
        """Clean the recordings that are new or changed, and store all epochs.

        Parameters
        ----------
        cleaning : Cleaning
        simulated_subjects, simulated_seconds : int
            The size of the simulated cohort, which a study without data uses.
        missing : number, list, dict or str
            The labels table's codes for missing values: "999,-99" in every column, or
            "sex=9,age=999" in single ones. Changing them cleans nothing again.

        Returns
        -------
        dict
            The path of each recording, by its name in `recordings`.
        """
        return preprocessing.clean_cohort(
            self, cleaning, simulated_subjects, simulated_seconds, missing
        )

    @classmethod
    def from_spectra(
        cls,
        path: Path | str,
        psd: "ArrayLike",
        freqs: "ArrayLike",
        labels: pd.DataFrame | Mapping[str, Sequence] | Path | str,
        channels: Sequence[str] | None = None,
        spectra_unit: str | None = None,
    ) -> "Study":
        """Make a study of spectra that you have in memory. `eegdr run --out path` builds its book.

        Parameters
        ----------
        path : path
            A new folder, or a study that was made in this way. It keeps a copy of the spectra.
        psd : array, shape (row, freq) or (row, channel, freq)
        freqs : array, shape (freq,)
            In Hz.
        labels : DataFrame or path
            A row for each of `psd`, with the column `subject`. Others say `condition` or `session`,
            or are labels. A person's rows that agree in those are epochs of one recording.
        channels : list of str or None
            Their names; by default ch1, ch2 and so on.
        spectra_unit : str or None
            As for `read_spectra`.

        Returns
        -------
        Study
        """
        from eegdr_lib.study.spectra_exchange import keep_given_spectra

        study = cls(keep_given_spectra(Path(path), psd, freqs, labels, channels, spectra_unit))
        study.read_spectra()
        return study

    def read_spectra(
        self,
        spectra_unit: str | None = None,
        band: object = None,
        channels: object = None,
        conditions: object = None,
        missing: object = None,
    ) -> None:
        """Store the study's data as its epochs, if they are spectra. Nothing is cleaned.

        Parameters
        ----------
        spectra_unit : {"linear", "db", "log10", None}
            None takes it from the files, or from numbers that can only be linear power.
        band : (float, float), str or None
            In Hz, such as "2,30". By default as much of 1-45 Hz as the spectra cover.
        channels, conditions : list of str, str or None
            Those to use; by default the channels that the cohort shares, and all conditions.
        missing : number, list, dict or str
            As for `preprocess`. A code for every column counts in the cells of power too.
        """
        from eegdr_lib.data.spectra_cohort import SpectraOptions

        options = SpectraOptions(spectra_unit, band, channels, conditions, missing)
        preprocessing.store_spectra(self, options)

    def export_spectra(self, path: Path | str) -> None:
        """Write every epoch's spectra with its labels, in a file that `--data` takes.

        Parameters
        ----------
        path : path
            Ends in .csv or .tsv for a table, or in .nc for NetCDF. Power is in µV²/Hz.
        """
        from eegdr_lib.study.spectra_exchange import write_spectra

        write_spectra(self, Path(path).expanduser())

    def cleaning(self, own_steps: "Sequence[Callable]" = ()) -> "Cleaning":
        """The settings that made the epochs, with the channels and states that were found.

        Parameters
        ----------
        own_steps : list of callable
            Yours, if the study has any: it keeps no code.
        """
        return preprocessing.stored_cleaning(self, own_steps)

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
        self._change_settings(folds=folds)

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
        from eegdr_lib.study.readouts import score_users_readout

        _require_new_name(name, ["linear", "mlp"])
        readouts = dict(self.settings.readouts)
        keys_by_kind = readouts.pop(name, {})
        if estimator is not None:
            readouts[name] = keys_by_kind | score_users_readout(self, name, estimator)
        self._change_settings(readouts=readouts)

    def wants(self, name: str) -> bool:
        """Whether a built-in method is among the study's methods.

        Parameters
        ----------
        name : str
        """
        return latents.is_wanted(self, name)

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
        requests = {
            name: choosing_methods.built_in_request(self, name, method_settings)
            for name, method_settings in settings.items()
        }
        return latents.store_latents(self, requests)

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
        request = choosing_methods.users_request(self, transformer, view, normalise, flatten)
        return latents.store_latents(self, {name: request})[name]

    def as_added(self, name: str, transformer: "BaseEstimator | BrainModel") -> "Method":
        return choosing_methods.method_as_added(self, name, transformer)

    def current_latents(self) -> dict[str, dict[str, Any]]:
        return latents.current_records(self)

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
        return latents.open_latents(self, name)

    def methods(self, group: str | None = None) -> list[str]:
        """The names of the methods that are up to date and compared.

        Parameters
        ----------
        group : {"small", "medium", None}
            Those of the averaged spectrum, those of every channel, or all.
        """
        return latents.compared_names(self, group)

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
        from eegdr_lib.study.latent_tables import labelled_latents

        return labelled_latents(self, method, level)

    def transform(
        self, recording: "BaseRaw | Path | str", method: str, own_steps: "Sequence[Callable]" = ()
    ) -> xr.DataArray:
        """The latents of a new recording, cleaned with the study's settings. Nothing is stored.

        Parameters
        ----------
        recording : mne.io.Raw or path
            Or a file of spectra, for a method that needs no signal.
        method : str
            A built-in one of the study's. One that learns is fitted again, as in the first fold.
        own_steps : list of callable
            As for `cleaning`.

        Returns
        -------
        xarray.DataArray (epoch, feature)
            With each epoch's `onset` in s and its `condition`; for spectra, its `recording` too.
        """
        from eegdr_lib.study.new_recording import new_latents

        return new_latents(self, recording, method, own_steps)

    def predict(
        self,
        recording: "BaseRaw | Path | str",
        method: str,
        task: str,
        own_steps: "Sequence[Callable]" = (),
    ) -> pd.DataFrame:
        """Predict a task for a new recording, from the whole study. It is no diagnosis.

        The linear read-out is trained on all of the study's people, and nothing is stored. If the
        recording lacks channels, those people are put on the shared ones. You are warned of that,
        and of a recording that is one of the study's own.

        Parameters
        ----------
        recording : mne.io.Raw or path
            Or a file of spectra, which may hold many recordings.
        method : str
            As for `transform`. One that learns from signals needs all of the study's channels.
        task : str
            One of `tasks`.
        own_steps : list of callable
            As for `cleaning`.

        Returns
        -------
        DataFrame
            A row for each `recording` and `condition`. `prediction` is the number, or the likeliest
            class. Each class has a column `probability_<class>`, which is calibrated on held-out
            people and holds where the classes are as common as in the study. `score` is the
            held-out `metric` (AUC or R²), from `ci_low` to `ci_high`, beside `chance`. Do not use
            the prediction unless `beats_chance`. A number also has its held-out mean error, `mae`.
        """
        from eegdr_lib.study.new_predictions import predict_new

        return predict_new(self, recording, method, task, own_steps)

    def save_table(self, name: str, table: pd.DataFrame) -> None:
        """Write results/<name>.csv.

        Parameters
        ----------
        name : str
        table : DataFrame
        """
        write_result_table(self, name, table)
