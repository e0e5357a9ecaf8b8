"""The Jansen-Rit cortical column (Jansen and Rit 1995), linearised with sigmoid slope G."""

import math

from eegdr_lib.arrays import Array, like, namespace
from eegdr_lib.models.base import BrainModel, Parameter, as_complex, squared_modulus

C2_SHARE, C3_SHARE, C4_SHARE = 0.8, 0.25, 0.25  # of C1
RATE_UNIT = 100.0  # /s; keeps sixth powers of rates near 1


class JansenRit(BrainModel):
    name = "jansen_rit"
    parameters = (
        Parameter("C1", 50, 300, "", "number of synaptic contacts"),
        Parameter("A", 1, 10, "mV", "size of the excitatory postsynaptic potential"),
        Parameter("B", 5, 60, "mV", "size of the inhibitory postsynaptic potential"),
        Parameter("a", 50, 150, "1/s", "rate of the excitatory synapse"),
        Parameter("b", 20, 120, "1/s", "rate of the inhibitory synapse"),
        Parameter("G", 0.01, 0.7, "1/(mV s)", "slope of firing rate against potential"),
    )

    def spectrum(self, theta: Array, freqs: Array) -> Array:
        real = self.columns(theta)
        c1, size_e, size_i, a, b, slope = map(as_complex, real)
        s = 2j * math.pi * as_complex(like(freqs, real[0]))
        excite, inhibit = size_e * a / (s + a) ** 2, size_i * b / (s + b) ** 2
        feedback = (slope * c1) ** 2 * excite * (C2_SHARE * excite - C3_SHARE * C4_SHARE * inhibit)
        return squared_modulus(excite / (1 - feedback))

    def is_stable(self, theta: Array) -> Array:
        """Routh's test on (s+a)⁴ (s+b)² - p (s+b)² + q (s+a)², the spectrum's denominator."""
        c1, size_e, size_i, a, b, slope = self.columns(theta)
        xp = namespace(a)
        a, b = a / RATE_UNIT, b / RATE_UNIT
        gain = (slope * c1 / RATE_UNIT) ** 2 * size_e * a
        p, q = gain * C2_SHARE * size_e * a, gain * C3_SHARE * C4_SHARE * size_i * b
        upper = [
            xp.ones_like(a),
            6 * a**2 + 8 * a * b + b**2,
            a**4 + 8 * a**3 * b + 6 * a**2 * b**2 - p + q,
            (a**4 - p) * b**2 + q * a**2,
        ]
        lower = [
            4 * a + 2 * b,
            4 * a**3 + 12 * a**2 * b + 4 * a * b**2,
            2 * (a**4 - p) * b + 4 * a**3 * b**2 + 2 * q * a,
            xp.zeros_like(a),
        ]
        stable = a > 0
        for _ in range(6):
            stable = stable & (lower[0] > 0)
            ratio = upper[0] / xp.where(stable, lower[0], xp.ones_like(a))
            following = [upper[i] - ratio * lower[i] for i in (1, 2, 3)]
            upper, lower = lower, [*following, xp.zeros_like(a)]
        return stable[..., 0]

    def identifiable(self, theta: Array) -> Array:
        """(..., 4): a, b, A·G·C1 and B·G·C1, all that the shape of a spectrum depends on."""
        c1, size_e, size_i, a, b, slope = self.columns(theta)
        return namespace(a).concat([a, b, size_e * slope * c1, size_i * slope * c1], axis=-1)
