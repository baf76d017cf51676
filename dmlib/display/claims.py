"""Published claims, set beside what a notebook has just computed."""

from dmlib.text import ShownAsTable, Table, rounded

#: With fewer experiments than this, a verdict would turn on the seed.
_FEWEST_EXPERIMENTS = 2000


class Claims(ShownAsTable):
    """A claim is judged only at the settings for which it was made.

    Give each such setting as `name=(the notebook's value, the published one)`. With fewer than
    2,000 `n_experiments`, a verdict would turn on the seed.
    """

    def __init__(self, n_experiments: int = 5000, **settings: tuple[object, object]) -> None:
        self._rows: list[list[str]] = []
        self._changed = [name for name, (used, published) in settings.items() if used != published]
        if n_experiments < _FEWEST_EXPERIMENTS:
            self._changed.append("n_experiments")

    def statement(
        self, claim: str, published: str, computed: str, holds: bool, test: str, why: str = ""
    ) -> None:
        """`test` says what was asked of the result; `why` explains it at the published settings."""
        verdict = "agrees" if holds else "DIFFERS"
        reason = f"Test: {test}. {why}".strip()
        if self._changed:
            verdict = "not comparable"
            reason = f"Published for other values of {', '.join(self._changed)}."
        self._rows.append([claim, published, computed, verdict, reason])

    def number(
        self, claim: str, published: float, computed: float, within: float, why: str = ""
    ) -> None:
        """Agreement within a fraction of the published number."""
        holds = bool(published) and abs(computed / published - 1) <= within
        self.statement(
            claim, f"{published:g}", rounded(computed), holds, f"within {100 * within:g}%", why
        )

    def table(self) -> Table:
        """Each claim, with its verdict."""
        return Table(["Claim", "Published", "Computed", "Verdict", "Reason"], self._rows)
