"""Device files made to order."""

import tomlkit

from qkdpp.device.reading import parse_device

EXPONENTIAL = {"model": "exponential", "delta_1": 1e-3, "decay": 6.35}
NONE = {"model": "none"}


def device_text(
    means=(0.55, 0.1, 0.0),
    probabilities=(0.8, 0.14, 0.06),
    analysis="published",
    correlations=EXPONENTIAL,
    keep=0.9,
    bias=0.5,
    eps_sec=2e-10,
    misalignment=0.01,
    **sections,
):
    """With `means=None`, a single-photon source."""
    source = {"kind": "single-photon"}
    if means is not None:
        levels = zip(("signal", "decoy", "vacuum"), means, probabilities, strict=True)
        source = {"intensities": {name: {"mean": mu, "probability": p} for name, mu, p in levels}}
    protocol = {"keep_probability": keep, "alice_z_probability": bias, "bob_z_probability": bias}
    file = {"format": 1, "link": "lab", "source": source, "protocol": protocol}
    file |= {"correlations": correlations, "security": {"analysis": analysis, "eps_sec": eps_sec}}
    return tomlkit.dumps(file | {"channel": {"misalignment": misalignment}} | sections)


def make_device(**settings):
    return parse_device(device_text(**settings).encode())


def random_settings(random):
    """Arguments for `device_text`, over the range that links really have and beyond."""

    def spread(low, high):
        return float(f"{10 ** random.uniform(low, high):.4g}")

    def pick(*choices):
        return choices[random.integers(len(choices))]

    delta, analysis = spread(-7, -1.5), pick("published", "tight")
    decaying = {"model": "exponential", "delta_1": delta, "decay": spread(-0.3, 1)}
    weak, rare, rarer = spread(-2, -0.8), spread(-2, -0.6), spread(-2.5, -0.8)
    return {
        "means": pick(None, *[(spread(-0.4, 0), weak, pick(0.0, round(weak / 20, 6)))] * 3),
        "probabilities": (round(1 - rare - rarer, 9), rare, rarer),
        "analysis": analysis,
        "correlations": pick(
            NONE,
            decaying,
            decaying | {"length": int(random.integers(1, 30))},
            {"model": "table", "deltas": [delta, delta / 8, 0.0]},
            {"model": "coin", "coin": spread(-13, -5), "length": int(random.integers(100))},
        ),
        "keep": round(1 - spread(-4, -0.5), 9),
        "bias": 0.5 if analysis == "published" else pick(0.5, 0.8, 0.99),
        "eps_sec": spread(-30, -3),
        "misalignment": spread(-4, -1.4),
    }
