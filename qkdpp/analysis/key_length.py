"""The decision for one block (Theorem 1). Every key length that qkdpp gives comes from here."""

from math import ceil, floor, log, log1p

from qkdpp.analysis.budget import Budget, block_budget
from qkdpp.analysis.link import Device
from qkdpp.analysis.phase_error import phase_error_bound
from qkdpp.analysis.plausibility import check_shape, implausible_shares, implausible_singles
from qkdpp.analysis.single_photons import single_photon_bounds
from qkdpp.counts import Counts
from qkdpp.decision import Decision, Reason

_LN2 = log(2)
# Bits given up per sifted bit, so that rounding never gives more than exact arithmetic would.
_ROUNDING_GUARD = 1e-11
_ROUND_UP = 1 + 2e-15
_KEY_DETAIL = "Correct errors within ec_bits, verify with tag_bits, then hash to key_bits."


def binary_entropy(p: float) -> float:
    """h(p) in bits, and 1 from one half up."""
    if p >= 0.5:
        return 1.0
    return -(p * log(p) + (1 - p) * log1p(-p)) / _LN2 if p > 0 else 0.0


def correction_cost(device: Device, key_detections: float, qber: float) -> float:
    """f · n_Z · h(e): what error correction may reveal where the report does not say."""
    rate = qber if device.ec_qber is None else device.ec_qber
    return device.ec_efficiency * (key_detections * binary_entropy(rate))


def decide(
    device: Device, counts: Counts, *, run: str | None = None, block: int | None = None
) -> Decision:
    """How many secret bits the block may give, or why it gives none. Errs short.

    An abort is a result. Counts whose intensities are not the device's raise MalformedError.
    """
    check_shape(device, counts)
    z_total, x_total, error_total, _ = counts.totals
    budget = block_budget(device, counts.pulses)
    decision = Decision(1, device.link, run, block, "abort", None, "")
    decision.sifted_key_bits = z_total
    decision.qber = error_total / x_total if x_total else None
    decision.coin = budget.coin
    decision.correlation_length = budget.correlation_length
    decision.analysis = device.analysis
    decision.eps_sec = device.eps_sec
    decision.device = device.sha256
    decision.counts = counts.to_fields()
    decision.reason, decision.detail = _judge(device, budget, counts, decision)
    return decision


def _judge(
    device: Device, budget: Budget, counts: Counts, decision: Decision
) -> tuple[Reason | None, str]:
    """The first abort that applies, if any. Fills in `decision` as far as it gets."""
    z_total, x_total, error_total, sifted = counts.totals
    if device.pulses is not None and counts.pulses != device.pulses:
        return Reason.WRONG_BLOCK_SIZE, (
            f"the block has {counts.pulses:,} pulses, but the device file fixes "
            f"{device.pulses:,}. Set the controllers' block size to match."
        )
    if problem := implausible_shares(device, counts):
        return Reason.IMPLAUSIBLE_COUNTS, problem

    tallies = (counts.z_detections, counts.x_detections, counts.x_errors)
    singles = single_photon_bounds(device, budget, tallies)
    if problem := implausible_singles(singles, counts):
        return Reason.IMPLAUSIBLE_COUNTS, problem
    decision.single_photon_bits = singles.z_low

    phase_error = phase_error_bound(device, budget, singles, counts.pulses, sifted)
    if phase_error is None:
        return Reason.TOO_FEW_DETECTIONS, (
            f"only {singles.z_low:,.0f} of {z_total:,} Z detections and {singles.x_low:,.0f} of "
            f"{x_total:,} X detections are provably from single photons, too few to bound the "
            "phase error. Check the loss and the detectors, or use longer blocks."
        )
    decision.phase_error = min(phase_error, 0.5)
    qber = error_total / x_total
    if phase_error >= 0.5:
        return Reason.PHASE_ERROR_TOO_HIGH, (
            f"the phase-error bound reaches 50%, from a QBER of {qber:.2%} in {x_total:,} X "
            f"detections and a coin of {budget.coin:.3g}. If the QBER is high, check the alignment "
            "and the channel; if not, use longer blocks or settings from qkdpp plan."
        )

    entropy = singles.z_low * (1 - binary_entropy(phase_error))
    ec_bits = counts.ec_bits
    if ec_bits is None:
        ec_bits = ceil(correction_cost(device, z_total, qber) * _ROUND_UP)
    fixed = budget.tag_bits + budget.hashing_bits
    key_bits = floor(entropy - ec_bits - fixed - _ROUNDING_GUARD * z_total)
    if key_bits < 1:
        return Reason.COSTS_EXCEED_ENTROPY, (
            f"{entropy:,.0f} bits are secret at a phase error of {phase_error:.2%}, but error "
            f"correction costs {ec_bits:,} and hashing {fixed:.0f}. Lower the QBER "
            f"({qber:.2%}), correct more efficiently, or use longer blocks."
        )
    decision.status = "key"
    decision.key_bits, decision.ec_bits, decision.tag_bits = key_bits, ec_bits, budget.tag_bits
    return None, _KEY_DETAIL
