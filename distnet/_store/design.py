"""Which points a run samples."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

HELD_OUT, CHOSEN, EXISTING = -1, -2, -3  # the nets' streams count from 0
LISTS = {CHOSEN: "chosen", EXISTING: "existing"}


@dataclass(frozen=True)
class Design:
    """Points come in *streams*: the nets that the fit uses, one net of held-out points, and two lists."""

    net_sizes: tuple[int, ...]
    held_out: int
    columns: int  # of each generating matrix; more than the sizes need if the nets may grow
    precision: int
    chunk: int  # points in a stored chunk
    spread: int | None = None  # points of a first, Sobol' net that come before all others; None in format 1
    chosen: int = 0
    existing: int = 0
    # If above 0, points are chosen until there are so many runs in all, and the nets get no more.
    budget: int = field(default=0, compare=False)

    def record(self) -> dict[str, Any]:
        """JSON. That of a format-1 design stays as it was, since its fits are named after it."""
        listed = {name: count for name in LISTS.values() if (count := getattr(self, name))}
        nets = {key: value for key, value in asdict(self).items() if key not in (*LISTS.values(), "budget")}
        return {key: value for key, value in nets.items() if value is not None} | listed

    @property
    def replicates(self) -> int:
        return len(self.net_sizes)

    @property
    def listed(self) -> int:
        return self.chosen + self.existing

    @property
    def evaluations(self) -> int:
        return self.budget or sum(self.net_sizes) + self.held_out + self.listed

    def nets(self) -> Iterator[tuple[int, int]]:
        """(stream, points), the held-out one first."""
        yield HELD_OUT, self.held_out
        yield from enumerate(self.net_sizes)

    def streams(self) -> Iterator[tuple[int, int]]:
        """The nets, and the lists that have points."""
        yield from self.nets()
        yield from ((stream, count) for stream, name in LISTS.items() if (count := getattr(self, name)))

    def owes(self, stream: int) -> bool:
        """Whether a point of it that has not been tried is to be run."""
        return stream == CHOSEN or (stream != EXISTING and not self.budget)


def origin_of(stream: int) -> str:
    return LISTS.get(stream, "held out" if stream == HELD_OUT else "net")
