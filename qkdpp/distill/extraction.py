"""Steps 10 and 11 of the protocol: from two sifted keys to one secret key."""

import numpy as np

from qkdpp.decision import Decision
from qkdpp.distill.announcements import receive_bits, send_bits
from qkdpp.distill.bits import Bits, ShowProgress, random_bits
from qkdpp.distill.channel import Channel
from qkdpp.distill.correction import correct, syndrome_of
from qkdpp.distill.hashing import seed_length, toeplitz_hash
from qkdpp.distill.sifting import Sifted
from qkdpp.errors import QkdppError


class VerificationError(QkdppError):
    """Error correction left the two keys different."""

    def __init__(self) -> None:
        super().__init__(
            "verification failed: error correction left the keys different, so the block is lost. "
            "If the Z basis has more errors than X, set error_correction.qber in the device file"
        )


def extract_as_alice(
    channel: Channel, sifted: Sifted, decision: Decision, progress: ShowProgress
) -> Bits:
    key = sifted.key
    progress("Making the syndrome", 0, None)
    send_bits(channel, "syndrome", syndrome_of(sifted.code, key))
    progress("Waiting for Bob to correct errors", 0, None)
    channel.receive("corrected")
    # Drawn only now, so that Bob's guess cannot depend on it.
    seed = random_bits(seed_length(len(key), decision.tag_bits))
    send_bits(channel, "verification-seed", seed)
    send_bits(channel, "verification-hash", toeplitz_hash(key, seed, decision.tag_bits))
    if not receive_bits(channel, "verified", 1)[0]:
        raise VerificationError
    seed = random_bits(seed_length(len(key), decision.key_bits))
    send_bits(channel, "amplification-seed", seed)
    return toeplitz_hash(key, seed, decision.key_bits, progress)


def extract_as_bob(
    channel: Channel, sifted: Sifted, decision: Decision, progress: ShowProgress
) -> Bits:
    syndrome = receive_bits(channel, "syndrome", sifted.code.ec_bits)
    key = correct(sifted.code, sifted.key, syndrome, progress)
    channel.send("corrected")
    seed = receive_bits(channel, "verification-seed", seed_length(len(key), decision.tag_bits))
    theirs = receive_bits(channel, "verification-hash", decision.tag_bits)
    verified = np.array_equal(theirs, toeplitz_hash(key, seed, decision.tag_bits))
    send_bits(channel, "verified", np.array([verified]))
    if not verified:
        raise VerificationError
    seed = receive_bits(channel, "amplification-seed", seed_length(len(key), decision.key_bits))
    return toeplitz_hash(key, seed, decision.key_bits, progress)
