"""A method's latents as a table with labels, for R, SPSS or pandas. `Study.table` calls this.

`epoch_values` turns a store of latents into columns: the features, their intervals, and what a
fit reports besides. `tidy` puts the labels beside those, and averages over each recording.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib.core.errors import require_choice
from eegdr_lib.data.label_columns import IDENTIFIERS, LABEL_COLUMNS, name_label_columns
from eegdr_lib.data.tasks import CONDITION, SESSION, portions
from eegdr_lib.methods.registry import METHODS
from eegdr_lib.models.brain_model import BrainModel
from eegdr_lib.models.catalogue import get_model
from eegdr_lib.models.measurement import TERMS
from eegdr_lib.study.folder import StudyFolder
from eegdr_lib.study.latents import open_latents

_POWER_TERMS = list(TERMS[:3])  # gain, muscle and floor, which are stored in V²/Hz
_SQUARED_MICROVOLTS_PER_SQUARED_VOLT = 1e12
POWER_UNIT = "power_unit"  # the key in a table's `attrs` of its study's `power_unit`
_DIAGNOSTICS = ("r2", "r2_db", "explained", "reliable")


def model_of(method: str) -> BrainModel | None:
    """The brain model whose parameters are a built-in method's latents, if there is one."""
    if method not in METHODS:
        return None
    name = "ctm" if method.startswith("ctm") else METHODS[method].settings.get("model")
    return get_model(str(name)) if name else None


def _split_features(store: xr.Dataset) -> tuple[list[str], pd.Index | None]:
    """The features of one channel, and the channels; None unless features are like "O1:t0"."""
    features = pd.Index(store["feature"].values.astype(str))
    if not features.str.contains(":").all():
        return list(features), None
    parts = features.str.partition(":")
    channels = parts.get_level_values(0).unique()
    features_per_channel = len(features) // len(channels)
    return list(parts.get_level_values(2)[:features_per_channel]), channels


def _intervals_beside_values(table: pd.DataFrame) -> pd.DataFrame:
    """Reorders the columns so that `X_low` and `X_high` follow `X`."""
    quantities = dict.fromkeys(re.sub("_(low|high)$", "", column) for column in table)
    return table.filter([name + suffix for name in quantities for suffix in ("", "_low", "_high")])


def epoch_values(store: xr.Dataset, model: BrainModel | None) -> pd.DataFrame:
    """A row for each epoch, or each epoch and channel, of a store that has no axis of folds."""
    features, channels = _split_features(store)
    # The user's own model or transformer may call a latent anything.
    our_columns = [*IDENTIFIERS, "epochs", *(name for name in _DIAGNOSTICS if name in store)]
    features = [f"{name}_latent" if name in our_columns else name for name in features]
    n_epochs = store.sizes["epoch"]
    n_rows = n_epochs if channels is None else n_epochs * len(channels)

    def as_table(variable: str, columns: Iterable[str]) -> pd.DataFrame:
        array = store[variable].values.reshape(n_rows, -1)
        return pd.DataFrame(array, columns=list(columns), dtype=float)

    values = as_table("z", features)
    # Combinations of parameters, such as the loop gain X, are stored or else computed.
    combinations = list(store["quantity"].values) if "combination" in store else []
    if combinations:
        values = values.join(as_table("combination", combinations))
    elif model and features == model.parameter_names:
        values = model.table(values.to_numpy())

    for suffix in ("_low", "_high"):
        for variable, columns in (("z", features), ("combination", combinations)):
            if variable + suffix in store and columns:
                values = values.join(as_table(variable + suffix, columns).add_suffix(suffix))

    diagnostics = list(_DIAGNOSTICS)
    if "measurement" in store:
        values = values.join(as_table("measurement", TERMS))
        powers = _SQUARED_MICROVOLTS_PER_SQUARED_VOLT * values[_POWER_TERMS]
        values[_POWER_TERMS] = 10 * np.log10(powers)
        diagnostics.remove("r2_db")  # this fit's `r2` is in decibels already
    for name in diagnostics:
        if name in store and store[name].size == n_rows:
            values[name] = store[name].values.ravel().astype(float)

    values = _intervals_beside_values(values)
    if channels is not None:
        values.insert(0, "channel", np.tile(channels, n_epochs))
    return values


def tidy(labels: pd.DataFrame, values: pd.DataFrame, level: str) -> pd.DataFrame:
    """The epochs' `labels` beside their `epoch_values`.

    At the level "recording", values are averaged for each recording, condition and channel.
    """
    require_choice("level", level, ["recording", "epoch"])
    rows_per_epoch = len(values) // len(labels)
    labels = labels.loc[labels.index.repeat(rows_per_epoch)].reset_index(drop=True)
    if level == "epoch":
        return labels.join(values)
    keys = [portions(labels).to_numpy()]
    labels = labels.drop(columns="onset")
    if "channel" in values:
        keys.append(values["channel"].to_numpy())
        labels = labels.join(values[["channel"]])
    grouped_labels = labels.groupby(keys, sort=False)
    means = values.select_dtypes("number").groupby(keys, sort=False).mean()
    table = grouped_labels.first().assign(epochs=grouped_labels.size())
    return table.join(means).reset_index(drop=True)


def all_labels(study: StudyFolder) -> pd.DataFrame:
    """`study.labels`, and also the cohort's labels that are not tasks."""
    labels = study.labels
    for name, by_file in study.epochs.attrs.get("covariates", {}).items():
        labels[name] = labels["recording"].map(by_file)
    return labels


def labelled_latents(
    study: StudyFolder, method: str, level: str, store: xr.Dataset | None = None
) -> pd.DataFrame:
    """A `store` without an axis of folds takes the place of the method's stored latents."""
    if store is None:
        store = open_latents(study, method).isel(fold=0)
    labels = all_labels(study)
    identifiers = ["recording", "subject", CONDITION, SESSION, "onset"]
    users_labels = [name for name in labels if name not in (*identifiers, "epoch_id", "split")]
    columns = identifiers + users_labels
    if any(labels["split"]):
        columns.append("split")
    labels = labels.reindex(columns=columns)
    values = epoch_values(store, model_of(method))
    label_columns = name_label_columns(users_labels, [*values, "epochs"])
    table = tidy(labels.rename(columns=label_columns), values, level)
    table.attrs[LABEL_COLUMNS] = label_columns
    table.attrs[POWER_UNIT] = study.power_unit
    return table
