"""Which points a run samples."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Design:
    """Points come in *streams*: the nets that the fit uses, and then one net of held-out points."""

    net_sizes: tuple[int, ...]
    held_out: int
    columns: int  # of each generating matrix; more than the sizes need if the nets may grow
    precision: int
    chunk: int  # points in a stored chunk
    spread: int | None = None  # points of a first, Sobol' net that come before all others; None in format 1

    def record(self) -> dict[str, Any]:
        """JSON. That of a format-1 design stays as it was, since its fits are named after it."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    @property
    def replicates(self) -> int:
        return len(self.net_sizes)

    @property
    def evaluations(self) -> int:
        return sum(self.net_sizes) + self.held_out

    def streams(self) -> Iterator[tuple[int, int]]:
        """(stream, points), the held-out one first. Its number is -1, whatever the number of nets."""
        yield HELD_OUT, self.held_out
        yield from enumerate(self.net_sizes)


HELD_OUT = -1
