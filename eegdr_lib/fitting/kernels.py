"""The three dynamical models as compiled float32 kernels, tested equal to `eegdr_lib.models`.

A kernel writes log power over the grid, up to a constant, and says whether the model seems stable.
"""

import cmath
import math
from typing import Any

import numpy as np

from eegdr_lib.fitting.simd import compiled, cos_sin_of_turns, exact, f32, inlined, lean, log
from eegdr_lib.models import corticothalamic, jansen_rit, wong_wang
from eegdr_lib.models.corticothalamic import GAMMA
from eegdr_lib.models.jansen_rit import C2_SHARE, C3_SHARE, C4_SHARE, RATE_UNIT
from eegdr_lib.models.wong_wang import CURVATURE, GAIN, THRESHOLD

CTM, JANSEN_RIT, WONG_WANG = range(3)
KERNELS = {
    corticothalamic.Corticothalamic: CTM,
    jansen_rit.JansenRit: JANSEN_RIT,
    wong_wang.WongWang: WONG_WANG,
}
SLOWEST_DECAY = 0.005  # /s; a margin, so that no other test of stability can disagree
_DC_MARGIN = 5e-3  # of 1 - X - Y; keeps the search clear of what SLOWEST_DECAY would refuse
_K2R2, _WEIGHT = (tuple(f32(v) for v in column) for column in zip(*corticothalamic.MODES))


@inlined
def _two_modes(first: int, a_re: Any, a_im: Any, d_re: Any, d_im: Any) -> Any:
    """Two terms of the sum over modes, for the price of one division."""
    k, m = _K2R2[first], _K2R2[first + 1]
    one = (k * a_re + d_re) ** 2 + (k * a_im + d_im) ** 2
    two = (m * a_re + d_re) ** 2 + (m * a_im + d_im) ** 2
    return (_WEIGHT[first] * two + _WEIGHT[first + 1] * one) / (one * two)


@lean
def _ctm(theta: np.ndarray, freqs: np.ndarray, out: np.ndarray, work: np.ndarray) -> bool:
    """In terms of M = 1 / L, so that nothing complex is divided: a and d are M³ x (local, D)."""
    g_ee, g_ei, g_ese, g_esre = f32(theta[0]), f32(theta[1]), f32(theta[2]), f32(theta[3])
    g_srs, t0 = f32(theta[4]), f32(theta[7])
    bend = f32(4 * math.pi**2 / (theta[5] * theta[6]))
    lag = f32(2 * math.pi * (1 / theta[5] + 1 / theta[6]))
    nyquist_re, nyquist_im = work[0], work[1]
    for i in range(len(freqs)):
        nyquist_re[i], nyquist_im[i] = cos_sin_of_turns(freqs[i] * t0)
    for i in range(len(freqs)):
        f, cosine, sine = freqs[i], nyquist_re[i], nyquist_im[i]
        m_re, m_im = f32(1) - bend * f * f, -lag * f
        t_re, t_im = m_re * m_re - m_im * m_im - g_srs, f32(2) * m_re * m_im
        a_re, a_im = t_re * (m_re - g_ei) - t_im * m_im, t_re * m_im + t_im * (m_re - g_ei)
        x = f * f32(2 * math.pi / GAMMA)
        w_re, w_im = f32(1) - x * x, f32(-2) * x
        o_re, o_im = a_re * w_re - a_im * w_im, a_re * w_im + a_im * w_re
        e_re, e_im = m_re * g_ese + g_esre, m_im * g_ese
        d_re = o_re - g_ee * t_re - (e_re * cosine - e_im * sine)
        d_im = o_im - g_ee * t_im - (e_re * sine + e_im * cosine)
        waves = _two_modes(0, a_re, a_im, d_re, d_im) + _two_modes(2, a_re, a_im, d_re, d_im)
        out[i] = (m_re * m_re + m_im * m_im) * (waves + _two_modes(4, a_re, a_im, d_re, d_im))
        # D over its value without feedback tends to 1, and circles 0 only if unstable.
        nyquist_re[i], nyquist_im[i] = d_re * o_re + d_im * o_im, d_im * o_re - d_re * o_im
    for i in range(len(freqs)):
        out[i] = log(out[i])
    if nyquist_re[0] <= _DC_MARGIN * ((1 - g_srs) * (1 - g_ei)) ** 2:
        return False
    crossings = f32(0)
    re, im, next_re, next_im = nyquist_re[1:], nyquist_im[1:], nyquist_re[2:], nyquist_im[2:]
    for i in range(len(freqs)):
        side = re[i] * next_im[i] - im[i] * next_re[i]
        up = (im[i] < 0) & (next_im[i] >= 0) & (side < 0)
        down = (im[i] >= 0) & (next_im[i] < 0) & (side > 0)
        crossings += (f32(1) if up else f32(0)) - (f32(1) if down else f32(0))
    return crossings == 0


@exact
def _ctm_dispersion(theta: np.ndarray, w: float) -> complex:
    """D over the wave term, on the line of oscillations that decay at SLOWEST_DECAY."""
    iw = complex(SLOWEST_DECAY, w)
    synapse = theta[5] * theta[6] / ((theta[5] - iw) * (theta[6] - iw))
    thalamus = 1 - synapse * synapse * theta[4]
    delayed = synapse * (theta[2] + synapse * theta[3]) * cmath.exp(iw * theta[7])
    feedback = synapse * (theta[0] * thalamus + delayed) / ((1 - iw / GAMMA) * (1 - iw / GAMMA))
    return thalamus * (1 - synapse * theta[1]) - feedback


@exact
def _ctm_is_stable(theta: np.ndarray) -> bool:
    """Follow D upwards in frequency, in steps that are short beside its distance from 0."""
    w, step, here, crossings = 0.0, 0.02, _ctm_dispersion(theta, 0.0), 0
    if not here.real > 0:
        return False
    while w < 600 or here.real < 0.5:
        there = _ctm_dispersion(theta, w + step)
        change = there - here
        if not change.real**2 + change.imag**2 <= 0.2 * (here.real**2 + here.imag**2):
            step /= 2
            if step < 1e-9:
                return False
            continue
        if here.real < 0 and (here.imag < 0) != (there.imag < 0):
            crossings += 1 if here.imag < 0 else -1
        w, here = w + step, there
        step = min(1.5 * step, max(0.6 / max(abs(theta[7]), 0.02), (w - 300) / 4))
    return crossings == 0


@exact
def _jansen_rit_terms(theta: np.ndarray) -> tuple[float, float, float, float]:
    a, b = theta[3] / RATE_UNIT, theta[4] / RATE_UNIT
    gain = (theta[5] * theta[0] / RATE_UNIT) ** 2 * theta[1] * a
    return a, b, gain * C2_SHARE * theta[1] * a, gain * C3_SHARE * C4_SHARE * theta[2] * b


@exact
def _jansen_rit_is_stable(theta: np.ndarray) -> bool:
    a, b, p, q = _jansen_rit_terms(theta)
    a, b = a - SLOWEST_DECAY / RATE_UNIT, b - SLOWEST_DECAY / RATE_UNIT
    u0, u1 = 1.0, 6 * a**2 + 8 * a * b + b**2
    u2, u3 = a**4 + 8 * a**3 * b + 6 * a**2 * b**2 - p + q, (a**4 - p) * b**2 + q * a**2
    l0, l1 = 4 * a + 2 * b, 4 * a**3 + 12 * a**2 * b + 4 * a * b**2
    l2 = 2 * (a**4 - p) * b + 4 * a**3 * b**2 + 2 * q * a
    for _ in range(6):
        if not l0 > 0:
            return False
        ratio = u0 / l0
        u0, u1, u2, u3, l0, l1, l2 = l0, l1, l2, 0.0, u1 - ratio * l1, u2 - ratio * l2, u3
    return True


@lean
def _jansen_rit(theta: np.ndarray, freqs: np.ndarray, out: np.ndarray) -> bool:
    """P is |u v / (u² v - p v + q u)|², with u = (s + a)² and v = (s + b)²."""
    terms = _jansen_rit_terms(theta)
    a, b, p, q = f32(terms[0]), f32(terms[1]), f32(terms[2]), f32(terms[3])
    for i in range(len(freqs)):
        w = freqs[i] * f32(2 * math.pi / RATE_UNIT)
        u_re, u_im, v_re, v_im = a * a - w * w, f32(2) * a * w, b * b - w * w, f32(2) * b * w
        t_re, t_im = u_re * u_re - u_im * u_im - p, f32(2) * u_re * u_im
        d_re, d_im = t_re * v_re - t_im * v_im + q * u_re, t_re * v_im + t_im * v_re + q * u_im
        moduli = (a * a + w * w) * (b * b + w * w)
        out[i] = log(moduli * moduli / (d_re * d_re + d_im * d_im))
    return _jansen_rit_is_stable(theta)


@exact
def _wong_wang_decay_rate(theta: np.ndarray) -> float:
    coupling, tau, gamma, background = theta[0], theta[1], theta[2], theta[3]
    gating, low, high, rate, slope = 0.0, 0.0, 1.0, 0.0, 0.0
    for _ in range(40):
        drive = max(CURVATURE * (GAIN * (coupling * gating + background) - THRESHOLD), -60.0)
        rate, slope = 1 + drive / 2, 0.5 + drive / 6
        if abs(drive) >= 1e-3:
            share = 1 / (1 - math.exp(-drive))
            rate, slope = drive * share, share + drive * share * (1 - share)
        rate, slope = rate / CURVATURE, slope * GAIN
        opened = gamma * tau * rate
        excess = opened / (1 + opened) - gating
        if abs(excess) < 1e-10:
            break
        low, high = (gating, high) if excess > 0 else (low, gating)
        descent = 1 - gamma * tau * slope * coupling / (1 + opened) ** 2
        newton = gating + excess / max(descent, 1e-12)
        gating = newton if low <= newton <= high else (low + high) / 2
    return 1 / tau + gamma * rate - (1 - gating) * gamma * coupling * slope


@lean
def _wong_wang(theta: np.ndarray, freqs: np.ndarray, out: np.ndarray) -> bool:
    decay = _wong_wang_decay_rate(theta)
    corner = f32(decay / (2 * math.pi))
    for i in range(len(freqs)):
        out[i] = -log(corner * corner + freqs[i] * freqs[i])
    return decay > SLOWEST_DECAY


@compiled
def workspace(n_freqs: int, n_params: int) -> tuple[np.ndarray, np.ndarray]:
    """Scratch arrays for `shape`. The crossing count reads two zeros past the grid's end."""
    return np.zeros((2, n_freqs + 8), np.float32), np.empty(n_params)


@lean
def shape(problem: Any, position: np.ndarray, out: np.ndarray, scratch: Any) -> bool:
    """Write the log-z spectrum at a position in the unit box, 0 where the grid has no data."""
    kernel, low, span, freqs, mask, n_bins = problem
    work, theta = scratch
    for k in range(len(theta)):
        theta[k] = low[k] + span[k] * position[k]
    if kernel == CTM:
        stable = _ctm(theta, freqs, out, work)
    elif kernel == JANSEN_RIT:
        stable = _jansen_rit(theta, freqs, out)
    else:
        stable = _wong_wang(theta, freqs, out)
    total, squares = f32(0), f32(0)
    for i in range(len(freqs)):
        total += mask[i] * out[i]
    mean = total / f32(n_bins)
    for i in range(len(freqs)):
        out[i] = mask[i] * (out[i] - mean)
        squares += out[i] * out[i]
    scale = f32(1) / np.sqrt(squares / f32(n_bins) + f32(1e-20))
    for i in range(len(freqs)):
        out[i] *= scale
    return stable


@inlined
def squared_distance(one: np.ndarray, other: np.ndarray) -> Any:
    total = f32(0)
    for i in range(len(one)):
        total += (one[i] - other[i]) * (one[i] - other[i])
    return total


@compiled
def shapes(problem: Any, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, n_params) -> log-z spectra (n, grid), and whether each seems stable."""
    out = np.empty((len(positions), len(problem[3])), np.float32)
    stable, scratch = np.empty(len(positions), np.bool_), workspace(out.shape[1], len(problem[1]))
    for row in range(len(positions)):
        stable[row] = shape(problem, positions[row], out[row], scratch)
    return out, stable


@compiled
def losses(problem: Any, positions: np.ndarray, targets: np.ndarray, penalty: float) -> np.ndarray:
    """(fit, candidate, n_params), (fit, grid) -> (fit, candidate), plus `penalty` if unstable."""
    result, out = np.empty(positions.shape[:2]), np.empty(targets.shape[1], np.float32)
    scratch = workspace(len(out), len(problem[1]))
    for fit in range(positions.shape[0]):
        for candidate in range(positions.shape[1]):
            stable = shape(problem, positions[fit, candidate], out, scratch)
            loss = squared_distance(out, targets[fit]) / problem[5]
            result[fit, candidate] = (
                (loss if stable else loss + penalty) if loss < 5 else 2 * penalty
            )
    return result


@exact
def surely_stable(kernel: int, thetas: np.ndarray) -> np.ndarray:
    """In float64, with the margin SLOWEST_DECAY."""
    stable = np.empty(len(thetas), np.bool_)
    for row in range(len(thetas)):
        if kernel == CTM:
            stable[row] = _ctm_is_stable(thetas[row])
        elif kernel == JANSEN_RIT:
            stable[row] = _jansen_rit_is_stable(thetas[row])
        else:
            stable[row] = _wong_wang_decay_rate(thetas[row]) > SLOWEST_DECAY
    return stable
