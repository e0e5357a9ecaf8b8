"""Brain models as dimensionality reduction for EEG. Only the names below are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eegdr_lib.errors import InputError
    from eegdr_lib.fitting.fit import fit_spectra
    from eegdr_lib.methods.registry import make_method
    from eegdr_lib.models.base import BrainModel, Parameter
    from eegdr_lib.models.registry import get_model
    from eegdr_lib.study import Study

__all__ = [
    "BrainModel",
    "InputError",
    "Parameter",
    "Study",
    "fit_spectra",
    "get_model",
    "make_method",
]

_HOMES = {
    "BrainModel": "models.base",
    "InputError": "errors",
    "Parameter": "models.base",
    "Study": "study",
    "fit_spectra": "fitting.fit",
    "get_model": "models.registry",
    "make_method": "methods.registry",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `eegdr --help` answers at once.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
