"""What a dynamical brain model must say about itself."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from eegdr_lib.arrays import Array, as_floats, like, namespace
from eegdr_lib.errors import InputError, require_choice
from eegdr_lib.parameters import parse_ranges


class Parameter(NamedTuple):
    name: str
    low: float
    high: float
    unit: str = ""
    meaning: str = ""


class BrainModel(ABC):
    """Parameters with bounds, a power spectrum, and a test of stability.

    Write `spectrum` and `is_stable` against the array API, so that NumPy, CuPy and torch run them.
    `bounds` replaces some of the default bounds, as in {"t0": (0.06, 0.14)}.
    """

    name: ClassVar[str]
    parameters: tuple[Parameter, ...]

    def __init__(self, bounds: Any = None) -> None:
        changed = parse_ranges("bounds", bounds)
        for name in changed:
            require_choice(f"{self.name} parameter", name, self.parameter_names)
        self.parameters = tuple(
            Parameter(p.name, *changed.get(p.name, (p.low, p.high)), p.unit, p.meaning)
            for p in self.parameters
        )

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.parameters))

    @property
    def parameter_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def bounds(self) -> np.ndarray:
        """(n_params, 2): low and high."""
        return np.array([(parameter.low, parameter.high) for parameter in self.parameters], float)

    @abstractmethod
    def spectrum(self, theta: Array, freqs: Array) -> Array:
        """(..., n_params), (n_freqs,) in Hz -> linear power (..., n_freqs), up to a factor."""

    @abstractmethod
    def is_stable(self, theta: Array) -> Array:
        """(..., n_params) -> (...,): whether small disturbances die away."""

    def seems_stable(self, theta: Array) -> Array:
        """A quicker test for an optimiser's inner loop, which may err next to the boundary."""
        return self.is_stable(theta)

    def from_unit(self, position: Array) -> Array:
        """Parameters from positions in the unit box."""
        low, high = (like(bound, position) for bound in self.bounds.T.copy())
        xp = namespace(position)
        return xp.minimum(xp.maximum(low + position * (high - low), low), high)

    def to_unit(self, theta: np.ndarray) -> np.ndarray:
        low, high = self.bounds.T
        return (theta - low) / (high - low)

    def columns(self, theta: Array) -> list[Array]:
        """Each parameter as (..., 1), ready to broadcast against frequency."""
        theta = as_floats(theta)
        if theta.ndim == 0 or theta.shape[-1] != len(self.parameters):
            raise InputError(
                f"{self.name} expects theta of shape (..., {len(self.parameters)}), "
                f"got {tuple(theta.shape)}."
            )
        return [theta[..., index : index + 1] for index in range(theta.shape[-1])]


def as_complex(values: Array) -> Array:
    xp = namespace(values)
    return xp.astype(values, xp.complex64 if values.dtype == xp.float32 else xp.complex128)


def squared_modulus(values: Array) -> Array:
    xp = namespace(values)
    return xp.real(values) ** 2 + xp.imag(values) ** 2
