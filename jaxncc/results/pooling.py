"""How a Chen fit pooled its sets, and whether that looks valid."""

from dataclasses import dataclass

from jaxncc.results.layout import p_value
from jaxncc.text import counted, listed


@dataclass(frozen=True)
class Pooling:
    """The window, the fate of the sets, and the pooling check.

    Attributes:
        bandwidth: The half-width in time, or None for the automatic window.
        neighbours: The automatic window's half-width in cases, least and most over the pooled strata.
        custom: "h" or "weight", if the user gave one.
        n_pooled: Sets that entered (3.3).
        n_merged: Sets of thin strata that were merged with their neighbours.
        n_alone: Sets that gave only their own conditional score.
        pvalue: Of the check, over both its tests and all terms.
        suspect: The terms that failed it.
        candidates: If any did, the columns that the controls may have been matched on.
        rough: The sets differed by more than a smooth drift, so all were left alone.
    """

    bandwidth: float | None
    neighbours: tuple[float, float] | None
    kernel: str
    detrend: bool
    custom: str | None
    n_strata: int
    n_pooled: int
    n_merged: int
    n_alone: int
    pvalue: float
    suspect: tuple[str, ...]
    candidates: tuple[str, ...]
    rough: bool = False

    @property
    def window(self) -> str:
        """The window in words."""
        if self.rough:
            return "none: the sets differ too much to be pooled"
        if self.bandwidth is not None:
            width = f"±{self.bandwidth:g} in time"
        elif self.neighbours is not None:
            sizes = " to ".join(dict.fromkeys(f"{size:.0f}" for size in self.neighbours))
            width = f"automatic, ±{sizes} neighbouring cases"
        else:
            return "none: no stratum has enough controls"
        return f"{width}; {self.kernel} kernel; drift {'removed' if self.detrend else 'not removed'}"

    @property
    def fates(self) -> str:
        """What became of the sets, in words."""
        return (
            f"{counted(self.n_pooled, 'set')} pooled, {self.n_merged:,} merged and {self.n_alone:,} left "
            f"alone, in {counted(self.n_strata, 'stratum', 'strata')}"
        )

    @property
    def verdict(self) -> str:
        """The outcome of the check, in words."""
        alone = "so no set shares its controls, as in Thomas' estimator"
        if not self.suspect:
            if self.rough:
                return (
                    f"The sets differ by more than a smooth drift in time, {alone}. An abrupt change in a "
                    "covariate would do that, and so would matching that is not named in matched_on=."
                )
            if not self.n_pooled + self.n_merged:
                return "Not needed: no set shares its controls."
            return f"No sign of undeclared matching (p = {p_value(self.pvalue)})."
        result = alone if self.rough else "so Chen's estimate may be biased"
        hint = f"; constant within sets: {listed(self.candidates)}" if self.candidates else ""
        return (
            f"Pooling does not look valid for {listed(self.suspect)} (p = {p_value(self.pvalue)}), "
            f"{result}. If the controls were matched, name what on in matched_on= "
            f'(--matched-on){hint}. Otherwise use method="thomas" (--method thomas).'
        )
