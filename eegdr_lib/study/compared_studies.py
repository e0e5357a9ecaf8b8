"""The studies that a comparison is made of: their names, their epochs, and whether they changed.

They are only read. So they are not opened as a `Study`, which may take the lock to clear up after
a run that was killed.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib.core.errors import InputError
from eegdr_lib.core.spectra import SFREQ
from eegdr_lib.data.sources import changed_sources, epochs_fingerprint
from eegdr_lib.data.tasks import class_name, portions
from eegdr_lib.store.datasets import open_store, store_attributes
from eegdr_lib.store.files import SETTINGS_FILE
from eegdr_lib.store.snapshots import listed
from eegdr_lib.store.watching import note_read, unwatched
from eegdr_lib.study.folder import ABSOLUTE_POWER
from eegdr_lib.study.settings import Settings

RESERVED_NAMES = ("pooled", "others")  # in a comparison's tables they stand for several studies


@dataclass(frozen=True)
class ComparedStudy:
    name: str
    folder: Path
    epochs: xr.Dataset
    labels: pd.DataFrame  # a row for each recording and condition
    row_of_epoch: np.ndarray

    @property
    def epoch_seconds(self) -> float:
        """0 for a study of spectra."""
        return self.epochs.sizes.get("time", 0) / SFREQ

    @property
    def power_unit(self) -> str:
        return self.epochs.attrs.get("power_unit", ABSOLUTE_POWER)

    @property
    def skipped_labels(self) -> dict[str, str]:
        """The reason for each label that could be no task there. Its values were not kept."""
        return self.epochs.attrs.get("skipped_tasks", {})

    @property
    def fingerprint(self) -> str:
        return self.epochs.attrs["fingerprint"]


def study_names(folders: Sequence[str]) -> list[str]:
    """Each folder's name. Where that is not enough, the folders above it are added: "a/study"."""
    parts = [Path(folder).parts[1:] for folder in folders]
    depths = [1] * len(parts)
    for _ in range(max(map(len, parts))):
        names = ["/".join(path[-depth:]) for path, depth in zip(parts, depths)]
        counts = Counter([*names, *RESERVED_NAMES])
        if all(counts[name] == 1 for name in names):
            return names
        depths = [depth + (counts[name] > 1) for name, depth in zip(names, depths)]
    raise InputError(f"The folders {', '.join(folders)} cannot be told apart by name. Rename one.")


def _label_column(values: pd.Series) -> pd.Series:
    """A label that is no task, as the store would hold it: numbers, or else names of classes."""
    stated = values.dropna()
    if stated.nunique() > 2 and not any(isinstance(value, str) for value in stated):
        return values.astype(float)
    return values.map(class_name, na_action="ignore").astype(object).fillna("")


def open_compared(name: str, folder: Path) -> ComparedStudy:
    note_read(folder / "epochs.zarr/.zattrs")
    epochs = open_store(folder / "epochs.zarr")
    columns = {
        column.name: column.values
        for column in epochs.coords.values()
        if column.dims == ("epoch",) and column.name not in ("onset", "epoch_id")
    }
    labels = pd.DataFrame(columns)
    row_of_epoch = pd.factorize(portions(labels))[0]
    labels = labels.groupby(row_of_epoch).first()
    for label, by_file in epochs.attrs.get("covariates", {}).items():
        labels[label] = _label_column(labels["recording"].map(by_file))
    return ComparedStudy(name, folder, epochs, labels, row_of_epoch)


def _require_comparable(folder: Path) -> None:
    if not (folder / SETTINGS_FILE).exists():
        raise InputError(
            f"{folder} is not a study. `eegdr compare` takes the folders that `eegdr run` made; "
            "`eegdr run --data DATA --out STUDY --chapters preprocessing` is enough."
        )
    with unwatched():
        if Settings.load(folder).compared:
            raise InputError(f"{folder} is a comparison. Give the studies that it was made of.")
    if not (folder / "epochs.zarr/.zattrs").exists():
        raise InputError(
            f"{folder} has no epochs. Make them: eegdr run --chapters preprocessing --out {folder}"
        )


def compared_studies(settings: Settings) -> list[ComparedStudy]:
    folders = [Path(folder) for folder in settings.compared]
    for folder in folders:
        _require_comparable(folder)
    for first, second in combinations(folders, 2):
        if first.samefile(second):
            raise InputError(f"The study {second} is given twice. Give each study once.")
    names = study_names(settings.compared)
    return [open_compared(name, folder) for name, folder in zip(names, folders)]


def ground_changes(folder: Path, settings: Settings) -> list[str]:
    """What has changed since the comparison in `folder` got its spectra, as far as is at hand."""
    made_of = store_attributes(folder / "epochs.zarr").get("made_of")
    if not made_of:
        return []
    names = study_names(settings.compared)
    if [names, settings.by, settings.tasks] != [made_of[key] for key in ("names", "by", "tasks")]:
        return ["the choice of studies or tasks"]
    return [
        f"the study {name}"
        for name, path, then in zip(names, settings.compared, made_of["fingerprints"])
        if epochs_fingerprint(Path(path)) not in (then, None)
    ]


def edited_sources_warning(folder: Path, settings: Settings) -> str:
    """Sentences on the studies whose labels or recordings were edited since they last ran."""
    # Data often lie beside the studies, and then their folder changes with each study that is made.
    around_studies = {str(Path(path).parent) for path in (str(folder), *settings.compared)}
    sentences = []
    for name, path in zip(study_names(settings.compared), settings.compared):
        sources = changed_sources(Path(path)) or []
        if changed := [source for source in sources if source not in around_studies]:
            sentences.append(
                f"In the study {name}, {listed(changed)} changed since its epochs were made, so "
                "the comparison has its earlier labels and recordings. Run its chapter "
                "preprocessing again, and then compare again."
            )
    return " ".join(sentences)


def comparison_warning(folder: Path, settings: Settings) -> str:
    """Sentences if the comparison is behind its studies, or those behind their data; or else ""."""
    warning = edited_sources_warning(folder, settings)
    if changes := ground_changes(folder, settings):
        warning += (
            f" This comparison was made before a change in {' and '.join(changes)}. Run "
            "`eegdr compare` again."
        )
    return warning.strip()
