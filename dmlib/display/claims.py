"""The paper's claims, set beside what a notebook has just computed."""

from dmlib.text import ShownAsTable, Table, rounded


class Claims(ShownAsTable):
    """Each verdict follows from the computed value, and so from the notebook's parameters."""

    def __init__(self) -> None:
        self._rows: list[list[str]] = []

    def statement(
        self, claim: str, published: str, computed: str, holds: bool, test: str, why: str = ""
    ) -> None:
        """`test` says what was asked of the result; `why` explains it at the default parameters."""
        verdict = "agrees" if holds else "DIFFERS"
        reason = f"Test: {test}. {why}".strip()
        self._rows.append([claim, published, computed, verdict, reason])

    def number(
        self, claim: str, published: float, computed: float, within: float, why: str = ""
    ) -> None:
        """Agreement within a fraction of the published number."""
        holds = abs(computed / published - 1) <= within
        self.statement(
            claim, f"{published:g}", rounded(computed), holds, f"within {100 * within:g}%", why
        )

    def table(self) -> Table:
        return Table(["Claim", "Published", "Computed", "Verdict", "Reason"], self._rows)
