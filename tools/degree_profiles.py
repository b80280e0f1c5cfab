"""Searches for the LDPC degree profiles in qkdpp/distill/code_choice.py, by density evolution.

python tools/degree_profiles.py prints, for each syndrome length, the best shares of middle and
heavy columns, and the efficiency that an endless frame would reach with them.
"""

import numpy as np
from scipy.optimize import brentq, minimize

from qkdpp.analysis.key_length import binary_entropy

DEGREES = (2, 3, 7, 24)
CHAIN_SHARE = 0.94
"""Columns of degree 2 for each row."""
SYNDROME_SHARES = (0.06, 0.1, 0.16, 0.28)
ITERATIONS = 160

STEP, LEVELS = 0.1, 200
_TANH = np.tanh(np.arange(LEVELS + 1) * STEP / 2)
_EXACT = 2 * np.arctanh(np.outer(_TANH, _TANH)).ravel() / STEP
_BELOW = _EXACT.astype(int)
_ABOVE_SHARE = _EXACT - _BELOW
_SIZE = 1 << 14


def combine(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The density of reliabilities out of a check, from those of two inputs."""
    joint = np.outer(first, second).ravel()
    above = np.bincount(_BELOW + 1, joint * _ABOVE_SHARE, LEVELS + 2)
    below = np.bincount(_BELOW, joint * (1 - _ABOVE_SHARE), LEVELS + 2)
    return (above + below)[: LEVELS + 1]


def through_check(density: np.ndarray, inputs: int) -> np.ndarray:
    if inputs == 1:
        return density
    half = through_check(density, inputs // 2)
    both = combine(half, half)
    return combine(both, density) if inputs % 2 else both


def spectrum(density: np.ndarray) -> np.ndarray:
    """Of the signed log-likelihoods: a reliability x is wrong with probability 1/(1 + e^x)."""
    signed = np.zeros(_SIZE)
    signed[: LEVELS + 1] = density * (1 + _TANH) / 2
    signed[-np.arange(LEVELS + 1)] += density * (1 - _TANH) / 2
    return np.fft.rfft(signed)


def decodes(error_rate: float, edge_shares: np.ndarray, check_degree: float) -> bool:
    level, above = divmod(np.log(1 / error_rate - 1) / STEP, 1)
    density = np.zeros(LEVELS + 1)
    density[int(level) : int(level) + 2] = 1 - above, above
    channel, errors = spectrum(density), 1.0
    levels = np.minimum(abs(np.fft.fftfreq(_SIZE, 1 / _SIZE)).astype(int), LEVELS)
    inputs, one_more = divmod(check_degree - 1, 1)
    for _ in range(ITERATIONS):
        checked = through_check(density, int(inputs))
        incoming = spectrum((1 - one_more) * checked + one_more * combine(checked, density))
        mixed = sum(w * incoming ** (d - 1) for w, d in zip(edge_shares, DEGREES, strict=True))
        density = np.bincount(levels, np.fft.irfft(channel * mixed)).clip(0)
        density /= density.sum()
        before, errors = errors, density @ (1 - _TANH) / 2
        if errors < 1e-5 or errors > before * 0.9995:
            break
    return errors < 1e-5


def efficiency(shares: np.ndarray, syndrome_share: float) -> float:
    chain, (middle, heavy) = CHAIN_SHARE * syndrome_share, abs(shares)
    edges = np.array([chain, max(0, 1 - chain - middle - heavy), middle, heavy]) * DEGREES
    good, bad = 1.4, 1.0
    for _ in range(9):
        trial = (good + bad) / 2
        rate = brentq(lambda p, f=trial: f * binary_entropy(p) - syndrome_share, 1e-6, 0.5)
        if decodes(rate, edges / edges.sum(), edges.sum() / syndrome_share):
            good = trial
        else:
            bad = trial
    return good


if __name__ == "__main__":
    for share in SYNDROME_SHARES:
        simplex = [(0.25, 0.1), (0.15, 0.1), (0.2, 0.14)]
        options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.001}
        best = minimize(efficiency, simplex[0], (share,), "Nelder-Mead", options=options)
        print(f"{share}: middle {best.x[0]:.2f}, heavy {best.x[1]:.2f}: {best.fun:.3f}", flush=True)
