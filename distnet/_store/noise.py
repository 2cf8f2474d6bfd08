"""What a store remembers of whether its model is noisy.

Each output has a *verdict* from repeated runs: True if they have differed, False if enough have agreed, and None if
that is still open.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class KnownNoise:
    """What the user has stated, and what repeats have shown. A statement counts for every output, and wins."""

    stated: bool | None = None
    # Once there are repeats, every output's verdict: they have differed, enough have agreed, or neither.
    verdicts: Mapping[str, bool | None] = field(default_factory=dict)

    @classmethod
    def of(cls, root: Mapping[str, Any]) -> "KnownNoise":
        """Read it from a store's root."""
        return cls(root.get("noisy"), root.get("noise_found", {}))

    @property
    def noisy(self) -> bool | None:
        """True if any output is noisy, False if all are known not to be, and otherwise None."""
        if self.stated is not None:
            return self.stated
        verdicts = set(self.verdicts.values())
        if True in verdicts:
            return True
        return False if verdicts == {False} else None

    @property
    def by_output(self) -> dict[str, bool]:
        """The outputs whose own repeats have settled it. For any other, `noisy` counts."""
        if self.stated is not None:
            return {}
        return {name: verdict for name, verdict in self.verdicts.items() if verdict is not None}

    def of_output(self, name: str) -> bool | None:
        """Tell whether runs at one point differ in this output, if that is known."""
        return self.by_output.get(name, self.noisy)

    def with_findings(self, findings: Mapping[str, bool | None]) -> "KnownNoise":
        """Add what further repeats show. An output whose runs have once differed stays noisy."""
        verdicts = dict(self.verdicts)
        for name, verdict in findings.items():
            if verdict or verdicts.get(name) is None:
                verdicts[name] = verdict
        return KnownNoise(self.stated, verdicts)
