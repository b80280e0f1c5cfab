"""What a run of decisions adds up to."""

from collections import Counter
from dataclasses import dataclass, field

from qkdpp.decision import Decision


@dataclass(slots=True)
class Totals:
    keys: int = 0
    rejected: int = 0
    aborts: Counter[str] = field(default_factory=Counter)
    key_bits: int = 0
    sifted_key_bits: int = 0
    pulses: int = 0
    epsilon_spent: float = 0.0

    @property
    def blocks(self) -> int:
        return self.keys + self.aborts.total()

    def add(self, decision: Decision) -> None:
        if decision.reason is None:
            self.keys += 1
            self.key_bits += decision.key_bits
        elif decision.status == "abort":
            self.aborts[decision.reason] += 1
        else:
            self.rejected += 1
        self.epsilon_spent += decision.eps_sec or 0.0
        if decision.counts is not None:
            self.pulses += decision.counts["pulses"]
            self.sifted_key_bits += decision.sifted_key_bits or 0

    def facts(self) -> list[tuple[str, str]]:
        blocks = f"{self.blocks:,}: {self.keys:,} with key, {self.aborts.total():,} aborted"
        facts = [("Blocks", blocks)]
        facts += [(f"  {reason}", f"{n:,}") for reason, n in self.aborts.most_common()]
        if self.rejected:
            facts.append(("Rejected rows", f"{self.rejected:,}"))
        return [
            *facts,
            ("Secret key", f"{self.key_bits:,} bits"),
            ("Sifted key", f"{self.sifted_key_bits:,} bits"),
            ("Key a pulse", f"{self.key_bits / max(self.pulses, 1):.4g} bits"),
            ("Epsilon spent", f"{self.epsilon_spent:.3g}"),
        ]
