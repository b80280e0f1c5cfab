"""One row of a recording, on its way to a decision."""

from dataclasses import dataclass

from qkdpp.counts import Counts
from qkdpp.decision import Party, Reason
from qkdpp.textfiles.rows import place


@dataclass(slots=True)
class Record:
    """It has `counts`, or else a `problem`."""

    row: int
    line: int
    run: str | None = None
    block: int | None = None
    party: Party | None = None
    counts: Counts | None = None
    disagreeing: Counts | None = None
    """Bob's counts where they differ from Alice's, which are then `counts`."""
    reason: Reason = Reason.MALFORMED
    problem: str = ""

    @property
    def number(self) -> int:
        """The block's number, which defaults to the row's."""
        return self.row if self.block is None else self.block

    def refuse(self, problem: object, reason: Reason = Reason.MALFORMED) -> None:
        self.counts, self.reason = None, reason
        self.problem = f"{place(self.row, self.line)}: {problem}"
