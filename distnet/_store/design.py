"""Which points a run samples."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

# The streams beside the nets, which count from 0.
HELD_OUT = -1
CHOSEN = -2
EXISTING = -3
REPEATED = -4  # runs on nets that are made again, to tell noise from roughness
LISTS = {CHOSEN: "chosen", EXISTING: "existing", REPEATED: "repeated"}
# Where a run can come from, as users see it.
ORIGINS = ("net", "held out", *LISTS.values())
# The room in the list of repeats.
MOST_REPEATS = 8


@dataclass(frozen=True)
class Design:
    """Points come in *streams*: the nets that the fit uses, one net of held-out points, and three lists."""

    net_sizes: tuple[int, ...]
    held_out: int
    columns: int  # of each generating matrix; more than the sizes need if the nets may grow
    precision: int
    chunk: int  # points in a stored chunk
    spread: int | None = None  # points of a first, Sobol' net that come before all others; None in format 1
    chosen: int = 0
    existing: int = 0
    repeated: int = 0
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
        """The runs at points that no net gives."""
        return self.chosen + self.existing

    @property
    def evaluations(self) -> int:
        return self.budget or sum(self.net_sizes) + self.held_out + self.listed + self.repeated

    def without_last(self, count: int) -> "Design":
        """Return the design without a few of the points on its nets.

        Held-out points go first, which leaves the nets of a large design whole. After those, points go in the
        reverse of the order in which a growing design adds them.
        """
        held_out = max(0, self.held_out - count)
        sizes = list(self.net_sizes)
        for _ in range(count - self.held_out):
            # Nets double in turn, once the first has its `spread` points.
            doubling = [net for net, size in enumerate(sizes) if size > (0 if net else self.spread or 0)]
            last = max(doubling, key=lambda net: ((sizes[net] - 1).bit_length(), net), default=0)
            sizes[last] -= 1
        return replace(self, net_sizes=tuple(sizes), held_out=held_out)

    def with_repeats(self, count: int) -> "Design":
        """Return the design in which so many more repeats take the place of its last points."""
        return replace(self.without_last(count), repeated=self.repeated + count)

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
        return stream in (CHOSEN, REPEATED) or (stream != EXISTING and not self.budget)


def origin_of(stream: int) -> str:
    return LISTS.get(stream, "held out" if stream == HELD_OUT else "net")
