"""A mixture for one quantity of a study's runs: the one that the fit has kept, or else a newly learned one.

A fit keeps each mixture's hyperparameters, with the quantity's values at the first runs. Those identify it. A quantity
that differs from a kept one only in its sign and by a constant, as a margin does when its limit moves, takes that
one's mixture. So a nearby question has a nearby answer.

A *quantity* is one number that every run gives, such as a cost, or the *margin* ``output - limit``. Its *level* is the
value near which the mixture must be most accurate. *Kept* means stored with the finished fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._data.folds import evenly
from ..._fitters.gp.transform import Transform
from ..._packing import packed, unpacked
from ..noise.noise import Noise
from .known_runs import KnownRuns
from .mixture import ProcessMixture
from .near_level import LearnedMixture, nearest_first

# These constants were chosen by trial, unless a comment derives them.

# The first runs of a study, which are spread evenly.
FIRST_RUNS = 16
# With fewer noisy runs, hyperparameters are learned at every step, so that they see the repeat that showed the noise.
_FEW_NOISY_RUNS = 48
# Two quantities are one if they differ by a constant, up to this share of their range at the first runs.
_MATCH = 1e-3


class _Match(NamedTuple):
    """The kept quantity is ``sign * quantity + shift``."""

    record: dict[str, Any]  # as `keep` wrote it
    sign: int
    shift: float


def matches(runs: KnownRuns, values: np.ndarray) -> list[_Match]:
    """Find the kept quantities that are this one but for their sign and a constant, with the least constant first."""
    first_values = values[:FIRST_RUNS]
    matching = []
    for record in runs.kept:
        if record["runs"] != len(values):
            continue
        for sign in (1, -1):
            differences = unpacked(record["first_values"]) - sign * first_values
            if np.ptp(differences) <= _MATCH * np.ptp(first_values):
                matching.append(_Match(record, sign, float(np.median(differences))))
    return sorted(matching, key=lambda match: abs(match.shift))


def keep(runs: KnownRuns, values: np.ndarray, level: float = 0.0, mixture: LearnedMixture | None = None) -> None:
    """Note a quantity for the fit to keep, with any mixture that has been learned for it near this level."""
    if runs.final:
        record = {"runs": len(values), "first_values": packed(values[:FIRST_RUNS]), "level": level}
        runs.to_keep.append(record | {"mixture": mixture.record(runs.space) if mixture else None})


class Emulated(NamedTuple):
    """A quantity's mixture, conditioned on the runs, with any noise that they show."""

    mixture: ProcessMixture
    rows: np.ndarray  # of the runs that it is conditioned on
    noise: Noise | None = None


@dataclass(frozen=True)
class Quantity:
    """A number that each good run gives, and how its mixture is learned."""

    number: int  # among the runs' quantities
    name: str  # under which its hyperparameters are remembered from step to step
    values: np.ndarray  # by good run
    # From the first values, the level near which the mixture must be right.
    level_of: Callable[[np.ndarray], float]
    # From the first values, the transforms to choose among, with the linear one first.
    transforms_for: Callable[[np.ndarray], list[Transform]]
    held_runs: int  # the most that the mixture is conditioned on, among few inputs
    with_directions: bool = True  # whether a member may learn directions that are oblique to the axes
    growth: float | None = None  # as in `KnownRuns.learned`

    def _learned(self, runs: KnownRuns) -> LearnedMixture:
        """Return the transform and the hyperparameters, which are learned anew only when the runs have grown enough."""
        is_noisy = runs.is_noisy(self.number)
        name = f"{self.name} {is_noisy}"
        most_learned = runs.room_for(runs.most_learned)

        def learn(variables: np.ndarray, _: np.ndarray) -> LearnedMixture:
            known = self.values[: len(variables)]
            transforms = self.transforms_for(known)
            if is_noisy:
                rows = evenly(len(known), most_learned)
                return LearnedMixture.learn_under_noise(
                    runs.learner, variables[rows], known[rows], transforms[0], runs.space.unordered
                )
            rows = nearest_first(known - self.level_of(known), most_learned)
            return LearnedMixture.learn(runs.learner, variables[rows], known[rows], transforms, self.with_directions)

        afresh = is_noisy and len(self.values) < _FEW_NOISY_RUNS
        learned = runs.learned(name, learn, afresh, self.growth)
        if learned.transform.accepts(self.values):
            return learned
        # A later run lies outside the domain of the transform, as a negative value does for a logarithm.
        return runs.learned(f"{name} afresh", learn, afresh=True)

    def _conditioned(self, runs: KnownRuns, learned: LearnedMixture, level: float, asked: float | None) -> Emulated:
        """Condition a mixture on up to `held_runs` runs. The levels are as in `LearnedMixture.conditioned`."""
        held_runs = runs.room_for(self.held_runs)
        if runs.is_noisy(self.number):
            rows = evenly(len(self.values), held_runs)
            mixture, noise = learned.under_noise(runs.variables[rows], self.values[rows], runs.space.unordered)
            return Emulated(mixture, rows, noise)
        rows = nearest_first(self.values - level, held_runs)
        mixture = learned.conditioned(runs.variables[rows], self.values[rows], level, asked)
        runs.note_scatter(self.number, mixture, self.values[rows])
        return Emulated(mixture, rows)

    def emulated(self, runs: KnownRuns) -> Emulated:
        """Return its mixture, conditioned on the runs."""
        level = self.level_of(self.values)
        for record, sign, shift in matches(runs, self.values):
            if not record["mixture"]:
                continue
            kept = LearnedMixture.restore(record["mixture"], runs.space)
            as_kept_quantity = sign * np.append(self.values, level) + shift
            if kept and kept.transform.accepts(as_kept_quantity):
                kept_level = sign * (record["level"] - shift)
                return self._conditioned(runs, kept.moved(sign, shift), kept_level, asked=level)
        learned = self._learned(runs)
        keep(runs, self.values, level, learned)
        return self._conditioned(runs, learned, level, asked=None)
