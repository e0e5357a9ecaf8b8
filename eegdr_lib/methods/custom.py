"""A user's scikit-learn transformer as a method."""

import inspect
import sysconfig
import types
from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import clone

from eegdr_lib.errors import InputError
from eegdr_lib.methods.base import Method, latents
from eegdr_lib.spectra import log_z
from eegdr_lib.storage import fingerprint

VIEWS = ("avg", "pc", "signal")


class CustomMethod(Method):
    def __init__(self, transformer: Any, view: str, normalise: bool, flatten: bool | None) -> None:
        self.transformer, self.view = transformer, view
        self.normalise, self.flatten = normalise, flatten

    @property
    def source(self) -> str:  # type: ignore[override]
        return "signal" if self.view == "signal" else "psd"

    def _viewed(self, X: Any, flat: bool) -> np.ndarray:
        data = np.asarray(X[:], float)
        data = data.mean(axis=1) if self.view == "avg" else data
        data = log_z(data) if self.normalise and self.source == "psd" else data
        return data.reshape(len(data), -1) if flat else data

    def _learn(self, X: Any, groups: np.ndarray) -> None:
        self.flat_ = self.view == "pc" if self.flatten is None else self.flatten
        try:
            self.fitted_ = clone(self.transformer).fit(self._viewed(X, self.flat_))
        except ValueError as error:
            if self.flatten is not None or "with dim 3" not in str(error):
                raise
            self.flat_ = True  # scikit-learn's own way to say that it takes tables only
            self.fitted_ = clone(self.transformer).fit(self._viewed(X, self.flat_))

    def encode(self, X: np.ndarray) -> xr.Dataset:
        z = self.fitted_.transform(self._viewed(X, self.flat_))
        z = np.asarray(z.toarray() if hasattr(z, "toarray") else z, float)
        if len(z) != len(X) or not np.isfinite(z).all():
            raise InputError(
                f"{type(self.transformer).__name__} must give one row of finite numbers for each "
                f"of {len(X)} epochs; it gave shape {z.shape}, {np.sum(~np.isfinite(z))} not "
                f"finite."
            )
        return latents(z.reshape(len(X), -1))


def describe(value: Any, depth: int = 0) -> Any:
    """A transformer as JSON that changes when its settings, or code written for it, change."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return fingerprint(value)
    if depth > 8 or isinstance(value, types.ModuleType):
        return getattr(value, "__name__", type(value).__name__)

    def inner(item: Any) -> Any:
        return describe(item, depth + 1)

    if isinstance(value, dict):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(fingerprint(inner(item)) for item in value)
    if isinstance(value, types.CodeType):
        return fingerprint(value.co_code.hex(), value.co_names, inner(value.co_consts))
    if isinstance(value, types.FunctionType) and _is_users(value):
        names = {n: value.__globals__[n] for n in value.__code__.co_names if n in value.__globals__}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return fingerprint(inner([value.__code__, value.__defaults__, names, cells]))
    if hasattr(value, "__qualname__") or not hasattr(value, "__reduce__"):
        return f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '')}"
    members = [item for kind in type(value).__mro__ for item in vars(kind).items()]
    code = [(name, f) for name, f in members if inspect.isfunction(f) and _is_users(f)]
    has_params = hasattr(value, "get_params")
    state = value.get_params(deep=False) if has_params else value.__reduce_ex__(4)[1:3]
    return {"class": inner(type(value)), "code": inner(code), "settings": inner(state)}


def _is_users(function: types.FunctionType) -> bool:
    libraries = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib")), "<frozen")
    installed = function.__code__.co_filename.startswith(libraries)
    return not installed and not (function.__module__ or "").startswith("eegdr_lib")
