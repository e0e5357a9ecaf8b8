"""The measured fits, on which groups are compared.

A measured fit is the corticothalamic model with measurement terms (muscle, noise, the recorder's
filters), fitted to each epoch's channel-averaged spectrum. Its estimator gives the most probable
parameters (`ctm_map_avg`) or the posterior mean (`ctm_npe_avg`). This module keeps such a fit up to
date, and fits other spectra with the same settings.
"""

from typing import Any

import numpy as np
import xarray as xr

from eegdr_lib.core.errors import require_choice
from eegdr_lib.core.spectra import fitting_range
from eegdr_lib.fitting.measured import fit_measured, measured_model
from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.models.brain_model import BrainModel
from eegdr_lib.models.catalogue import get_model
from eegdr_lib.store.watching import note_read, unwatched
from eegdr_lib.study import Study
from eegdr_lib.study.latents import is_of_todays_epochs, latent_record, latent_store

_SETTINGS_FROM_EPOCHS = ("channels", "freqs", "random_state")  # the study fills these in
_POSTERIOR = "ctm_npe_avg"


def _last_settings(study: Study, method: str) -> dict[str, Any]:
    """Those that the method was last fitted with; none if it never was."""
    record = latent_record(study.path, method)
    settings = record.get("settings", {})
    if record and not is_of_todays_epochs(study, record):
        return {
            name: value for name, value in settings.items() if name not in _SETTINGS_FROM_EPOCHS
        }
    return settings


def ensure_measured(study: Study, method: str = MEASURED) -> None:
    """Bring `ctm_map_avg` up to date, with the settings that it has, or else the defaults.

    Parameters
    ----------
    study : Study
    method : {"ctm_map_avg", "ctm_npe_avg"}
        The second is brought up to date as well. Unless the chapter `measured` has made it, it gets
        the bounds and band of the first.
    """
    require_choice("method to compare groups on", method, [MEASURED, _POSTERIOR])
    # The stores belong to the chapter `measured`. The calling page is noted only as their reader.
    with unwatched():
        best_fit = study.extract(MEASURED, **_last_settings(study, MEASURED))
        if method == _POSTERIOR:
            limits = {name: best_fit.attrs["settings"][name] for name in ("bounds", "fmin", "fmax")}
            settings = _last_settings(study, method) if study.wants(method) else {}
            study.extract(method, **(settings or limits))
    for name in (MEASURED, method):
        note_read(latent_store(study.path, name))


def estimator_options(study: Study, method: str) -> dict[str, Any]:
    """What `fit_measured` needs, besides the model and band, to estimate as this method did."""
    if method == MEASURED:
        return {}
    settings = study.latents(method).attrs["settings"]
    return {"estimator": settings["estimator"], "passes": settings["passes"]}


def model_and_band(study: Study, method: str = MEASURED) -> tuple[BrainModel, float, float]:
    """The model, with its bounds, and the lowest and highest frequency of the study's fit."""
    settings = study.latents(method).attrs["settings"]
    model = measured_model(get_model("ctm", settings["bounds"]))
    freqs = study.freqs
    fitted = freqs[
        fitting_range(freqs, settings["fmin"] or freqs[0], settings["fmax"] or freqs[-1])
    ]
    return model, float(fitted[0]), float(fitted[-1])


def refit(study: Study, psd: np.ndarray, method: str = MEASURED) -> xr.Dataset:
    """`fit_measured` with the bounds, band and estimator of one of the study's measured fits.

    Parameters
    ----------
    study : Study
    psd : ndarray, shape (n, freq)
        On `study.freqs`.
    method : {"ctm_map_avg", "ctm_npe_avg"}

    Returns
    -------
    xarray.Dataset
        With the `data` (spectrum, freq) in that band.
    """
    model, fmin, fmax = model_and_band(study, method)
    bins = fitting_range(study.freqs, fmin, fmax)
    fit = fit_measured(model, psd[:, bins], study.freqs[bins], **estimator_options(study, method))
    return fit.assign(data=(("spectrum", "freq"), psd[:, bins]))
