"""Which points a study samples, and how its runs are addressed.

Points come in *streams*. The streams 0, 1, 2, ... are the digital nets that the fit uses, which are also called its
replicates. Negative streams are the net of held-out points and three lists. A run's *address* is its stream and its
number in that stream, so ``(-2, 5)`` is the sixth chosen point.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

# The streams beside the nets. Stores depend on these numbers.
HELD_OUT = -1  # a net whose points test the fit
CHOSEN = -2  # points that a goal has asked for
EXISTING = -3  # runs that the user already had
REPEATED = -4  # runs on nets that are made again, to tell noise from roughness
# Each list's name, which is both its array in the store and its field of `Design`.
LISTS = {CHOSEN: "chosen", EXISTING: "existing", REPEATED: "repeated"}
# Where a run can come from, as users see it.
ORIGINS = ("net", "held out", *LISTS.values())
# The room in the list of repeats.
MOST_REPEATS = 8


@dataclass(frozen=True)
class Design:
    """The number of points in each stream, and the form of the nets."""

    net_sizes: tuple[int, ...]
    held_out: int
    columns: int  # of each generating matrix; more than the sizes need if the nets may grow
    precision: int  # binary digits of a point's coordinates
    chunk: int  # points in a stored chunk
    spread: int | None = None  # points of a first, Sobol' net that come before all others; None in format 1
    chosen: int = 0
    existing: int = 0
    repeated: int = 0
    # If above 0, points are chosen until there are so many runs in all, and the nets get no more.
    budget: int = field(default=0, compare=False)

    def record(self) -> dict[str, Any]:
        """Return the design as JSON.

        What format 1 lacks is left out while it is unused, since such a store's fits are named after this record.
        """
        record = asdict(self)
        del record["budget"]
        for name in LISTS.values():
            if not record[name]:
                del record[name]
        return {key: value for key, value in record.items() if value is not None}

    @property
    def replicates(self) -> int:
        """The number of nets that the fit uses."""
        return len(self.net_sizes)

    @property
    def listed(self) -> int:
        """The number of runs at points that no net gives."""
        return self.chosen + self.existing

    @property
    def evaluations(self) -> int:
        """The number of runs in the finished study."""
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
        """Yield each net's stream and number of points, the held-out net first."""
        yield HELD_OUT, self.held_out
        yield from enumerate(self.net_sizes)

    def streams(self) -> Iterator[tuple[int, int]]:
        """Yield the stream and the number of points of each net, and then of each list that has points."""
        yield from self.nets()
        for stream, name in LISTS.items():
            if count := getattr(self, name):
                yield stream, count

    def owes(self, stream: int) -> bool:
        """Tell whether the points of this stream that have not been tried are still to be run."""
        return stream in (CHOSEN, REPEATED) or (stream != EXISTING and not self.budget)


def origin_of(stream: int) -> str:
    """Return the name, one of `ORIGINS`, by which users know a stream."""
    return LISTS.get(stream, "held out" if stream == HELD_OUT else "net")
