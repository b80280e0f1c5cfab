"""One-way error correction: Alice's syndrome, and Bob's search for the bits that have it."""

from math import log2

import numpy as np

from qkdpp.distill import kernels
from qkdpp.distill.bits import Bits, ShowProgress, deal, no_progress
from qkdpp.distill.code import ROWS, Code
from qkdpp.distill.code_choice import CodeChoice

_MOST_SWEEPS = 300
_PATIENCE = 40
"""Sweeps without a new fewest of failed checks."""


def syndrome_of(choice: CodeChoice, bits: Bits) -> Bits:
    """Exactly `choice.ec_bits` parities of `bits`."""
    code = choice.build()
    grids = map(code.to_grid, deal(bits, choice.frames, choice.frame_bits))
    return np.ravel([kernels.parities(grid, *code.edges) for grid in grids])


def correct(
    choice: CodeChoice, noisy: Bits, syndrome: Bits, progress: ShowProgress = no_progress
) -> Bits:
    """The best guess at Alice's bits. Only the verification hash tells whether it is right."""
    code, frames = choice.build(), deal(noisy, choice.frames, choice.frame_bits)
    for number, wanted in enumerate(syndrome.reshape(choice.frames, ROWS, choice.lanes)):
        progress("Correcting errors", number, choice.frames)
        frames[number], solved = _decode(code, frames[number], wanted, choice.error_rate)
        if not solved:
            break
    return frames.T.ravel()[: len(noisy)]


def _decode(code: Code, noisy: Bits, wanted: Bits, error_rate: float) -> tuple[Bits, bool]:
    guess = code.to_grid(noisy)
    beliefs = np.float32(log2(1 / error_rate - 1)) * (1 - 2 * guess.astype(np.float32))
    beliefs[code.to_grid(np.ones_like(noisy)) == 0] = kernels.KNOWN
    messages = np.zeros(len(code.edges.columns) * code.lanes, np.float32)
    fewest, improved_at = wanted.size, 0
    for sweep in range(_MOST_SWEEPS):
        failed = int(np.count_nonzero(kernels.parities(guess, *code.edges) != wanted))
        if failed < fewest:
            fewest, improved_at = failed, sweep
        if not failed or sweep - improved_at > _PATIENCE:
            break
        kernels.sweep(beliefs.reshape(-1), messages, wanted, *code.edges)
        guess = (beliefs < 0).view(np.uint8)
    return code.from_grid(guess), not failed
