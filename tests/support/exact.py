"""docs/analysis.md transcribed in 100-digit arithmetic, sharing nothing with the product."""

import tomllib
from itertools import product

import mpmath
from mpmath import ceil, cos, exp, floor, fprod, log, mpf, sqrt

mpmath.mp.dps = 100
TILTS = [mpf(2) ** (mpf(j) / 2) for j in range(-48, 8)]
GROWTH = [(t, exp(t) - 1, 1 - exp(-t)) for t in TILTS]


def h(x):
    return 1 if x >= 0.5 else 0 if x == 0 else -x * log(x, 2) - (1 - x) * log(1 - x, 2)


def big_g(y, z):
    if not (0 <= y <= 1 and z > 0 and y < z * z):
        return 1
    return y + (1 - z * z) * (1 - 2 * y) + 2 * sqrt(z * z * (1 - z * z) * y * (1 - y))


class ExactDevice:
    def __init__(self, text):
        self.file = file = tomllib.loads(text, parse_float=mpf)
        protocol, security = file["protocol"], file.get("security", {})
        levels = file["source"].get("intensities", {})
        self.names = sorted(levels, key=lambda name: -levels[name]["mean"])
        total = sum(level["probability"] for level in levels.values())
        self.levels = [
            (mpf(levels[n]["mean"]), levels[n]["probability"] / total) for n in self.names
        ]
        self.p1 = sum(p * mu * exp(-mu) for mu, p in self.levels) or 1
        self.k = mpf(protocol["keep_probability"])
        a, b = (protocol.get(f"{who}_z_probability", mpf(0.5)) for who in ("alice", "bob"))
        self.q = a * b + (1 - a) * (1 - b)
        self.r = a * b / self.q
        self.tight = security.get("analysis") == "tight"
        eps_sec = security.get("eps_sec", mpf("2e-10"))
        self.eps_ev = security.get("eps_ev", eps_sec / 2)
        self.eps_pa = security.get("eps_pa", eps_sec / 6)
        self.eps_pe = ((eps_sec - self.eps_ev - self.eps_pa) / 2) ** 2

    def overlap(self, angle):
        return sum(p * exp(-mu * (1 - cos(angle))) for mu, p in self.levels) or cos(angle)

    def states_coin(self, angles, length):
        def overlap_sum(before, after):
            for i, j in product((0, 1), repeat=2):
                x, z = ((*before, middle, *after) for middle in (f"X{i}", f"Z{j}"))
                windows = [slice(lag, lag + length + 1) for lag in range(length + 1)]
                first, *rest = (angles[" ".join(x[w])] - angles[" ".join(z[w])] for w in windows)
                yield (-1) ** (i * j) * cos(first) * fprod(map(self.overlap, rest))

        around = list(product(("Z0", "Z1", "X0", "X1"), repeat=length))
        return max((1 - sum(overlap_sum(*pair)) / sqrt(8)) / 2 for pair in product(around, around))

    def correlations(self, pulses):
        """l_c, Δ and d."""
        given, d = self.file["correlations"], 0
        if given["model"] == "coin":
            return given["length"], mpf(given["coin"]), 0
        if given["model"] == "states":
            length = len(next(iter(given["angles"])).split()) - 1
            return length, self.states_coin(given["angles"], length), 0
        deltas = given.get("deltas", [])
        if given.get("delta_1"):
            first, decay, length = given["delta_1"], given["decay"], given.get("length")
            if length is None:
                d = self.eps_pe / (17 if self.levels else 7)
                photons = pulses * (sum(p * mu for mu, p in self.levels) or 1)
                length = ceil(log(sqrt(photons) * first / (d * (1 - exp(-decay)))) / decay)
            deltas = [first * exp(-decay * lag) for lag in range(max(0, int(length)))]
        return len(deltas), (1 - fprod(map(self.overlap, deltas))) / 2, d

    def singles(self, tally, eps):
        if not self.levels:
            return mpf(tally), mpf(tally)
        total = mpf(sum(tally.values()))
        if total == 0:
            return 0, 0
        kappa, down, up = 2 * log(1 / eps) / (9 * total), [], []
        for name, (mu, p) in zip(self.names, self.levels, strict=True):
            x, gain = tally[name] / total, exp(mu) * total / p
            centre, root = 3 * kappa + (1 - 2 * kappa) * x, 3 * sqrt(kappa * (kappa + x - x * x))
            low, high = (centre - root) / (1 + 4 * kappa), (centre + root) / (1 + 4 * kappa)
            down.append(gain * (low if x >= 3 * kappa / (1 + kappa) else -eps))
            up.append(gain * (high if x <= (1 - 2 * kappa) / (1 + kappa) else 1 + eps))
        (s, _), (w, _), (v, _) = self.levels
        high = self.p1 * (up[1] - down[2]) / (w - v)
        if self.tight:
            low = (s + v) / ((w - v) * (s - w)) * down[1] - (s + w) / ((w - v) * (s - v)) * up[2]
            low -= (w + v) / ((s - v) * (s - w)) * up[0]
            high = min(high, self.p1 * (up[0] - down[2]) / (s - v), total)
        else:
            low = down[1] - up[2] - (w * w - v * v) / s**2 * up[0]
            low *= s / (s * (w - v) - w * w + v * v)
        return max(self.p1 * low, 0), max(high, 0)

    def published_phase_error(self, block, bounds, g, coin, big_l):
        z_low, z_high, x_low, e_high = bounds
        k, d = self.k, sqrt(2 * block["sifted"] * big_l)
        if z_low <= 0 or x_low <= d:
            return None
        m = -(-block["pulses"] // g) * g * self.p1 * (1 - k) * coin
        t = m / 2 + sqrt(m * g * big_l) + 2 * g * big_l / 3
        z = 1 - 2 * k * (t + d) / ((1 - k) * (z_high + x_low))
        return ((z_high + d) * big_g((e_high + d) / (x_low - d), z) + d) / z_low

    def tight_phase_error(self, block, bounds, g, coin, big_l):
        z_low, _, x_low, e_high = bounds
        k, r, wide = self.k, self.r, big_l + log(56)

        def mean_up(n):
            return min((wide + t * n) / fall for t, _, fall in GROWTH)

        a, b = (max((t * n - wide) / rise for t, rise, _ in GROWTH) for n in (z_low, x_low))
        if min(z_low, a, b) <= 0:
            return None
        m = block["pulses"] * self.p1 * self.q * (1 - k) * 4 * r * (1 - r) * coin
        bad = min((g * big_l + rise * m) / t for t, rise, _ in GROWTH)
        z = 1 - k / (1 - k) * mean_up(bad) / ((1 - r) * a + r * b) if coin else 1
        mean = mean_up(z_low) * big_g(mean_up(e_high) / b, z)
        return min((wide + rise * mean) / t for t, rise, _ in GROWTH) / z_low

    def key_bits(self, block):
        """For a block whose counts are plausible."""
        length, coin, d = self.correlations(block["pulses"])
        events = (16 if self.levels else 7) if self.tight else (16 if self.levels else 6) + length
        eps = (self.eps_pe - d) / events
        tallies = [block[kind] for kind in ("z_detections", "x_detections", "x_errors")]
        z, x, errors = (self.singles(tally, eps) for tally in tallies)
        bound = self.tight_phase_error if self.tight else self.published_phase_error
        phase_error = bound(block, (*z, x[0], errors[1]), length + 1, coin, log(1 / eps))
        if phase_error is None:
            return 0
        n_z, n_x, n_e = (sum(each.values()) if self.levels else each for each in tallies)
        correction = self.file.get("error_correction", {})
        rate = correction.get("qber", mpf(n_e) / n_x)
        ec_bits = block.get(
            "ec_bits", ceil(correction.get("efficiency", mpf("1.16")) * n_z * h(rate))
        )
        fixed = ceil(log(2 / self.eps_ev, 2)) + 2 * log(1 / (2 * self.eps_pa), 2)
        return max(0, int(floor(z[0] * (1 - h(phase_error)) - ec_bits - fixed)))
