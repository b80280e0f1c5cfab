import numpy as np
from scipy.sparse import coo_array

from qkdpp.distill.code import ROWS


def parity_checks(code):
    """The code's matrix written out, with a column for each bit of the frame."""
    starts, columns, shifts = code.edges
    lanes = np.arange(code.lanes)
    checks = np.repeat(np.arange(ROWS), np.diff(starts))[:, None] * code.lanes + lanes
    bits = (lanes + shifts[:, None]) % code.lanes * code.width + columns[:, None]
    real = bits < code.length
    ones = np.ones(real.sum(), np.uint8)
    return coo_array((ones, (checks[real], bits[real])), (ROWS * code.lanes, code.length)).tocsr()
