"""Sequential Monte Carlo with tempering (Del Moral, Doucet and Jasra 2006), from independent normal scores."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ..._problem.copula import normal_net
from .guide import Guide
from .proposal import MOST_SHAPED, MixtureProposal, Placed

_KEPT_SHARE, _MOST_STAGES = 0.45, 120  # of the particles' worth, from stage to stage
_ACCEPTED, _FRESH_SHARE = 0.35, 0.35  # of the short steps; and of all steps, those that are independent draws
_MOST_GAP = 0.2  # between the distribution functions from two starts
_MOST_MEMORY, _DRIFT, _LEARNED = 0.5, 3.5, 4  # the last is the sweeps from which a proposal is learned


class Target(Protocol):
    dim: int
    bounded: np.ndarray  # by score, whether its input is

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        """The log likelihood."""

    def adapt(self, scores: np.ndarray) -> bool:
        """To where the particles are now. Whether that has changed it."""


class Effort(NamedTuple):
    particles: int
    depth: int  # of the tree of mixture components
    sweeps: int  # at most, in a stage
    memory: float  # the correlation with a stage's start at which its sweeps end


class Chains(NamedTuple):
    scores: np.ndarray  # (samples, dim)
    worth: float  # as many independent samples, for the score that mixes worst
    has_converged: bool


def _worth(logs: np.ndarray) -> float:
    weights = np.exp(logs - logs.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _memory_and_drift(states: np.ndarray) -> tuple[float, float]:
    """Of ``(sweeps, chains, scores)``, for the worst score or its spread.

    The first is the share of the variance that lies between the chains. The second is how far their second halves
    differ from their first, in standard errors.
    """
    offsets = states - states.mean(axis=(0, 1))
    table, half = np.concatenate([offsets, np.abs(offsets)], axis=2), len(states) // 2
    changes = table[half:].mean(axis=0) - table[:half].mean(axis=0)
    drift = np.abs(changes.mean(axis=0)) / (changes.std(axis=0) + 1e-300) * math.sqrt(len(changes))
    return float(np.max(table.mean(axis=0).var(axis=0) / (table.var(axis=(0, 1)) + 1e-300))), float(drift.max())


class Population:
    """It goes from a guide around the ``centres`` to the posterior. ``log_likelihoods`` are relative to that guide."""

    def __init__(
        self, target: Target, effort: Effort, rng: np.random.Generator, centres: np.ndarray | None = None
    ) -> None:
        self._target, self._effort, self._rng, self._size = target, effort, rng, 0.7
        self._guide = Guide(np.empty((0, 0)) if centres is None else centres)
        self.scores, self.power = self._guide.moved(rng.permutation(normal_net(target.dim, effort.particles, rng))), 0.0
        target.adapt(self.scores)
        self.log_likelihoods, self._recent = self._evaluated(self.scores), self.scores

    def _evaluated(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.fmax(self._target(scores), -1e100) - self._guide.log_ratio(scores)

    def _next_power(self, last: float) -> float:
        wanted, low, high = _KEPT_SHARE * len(self.scores), math.log(1e-110), math.log(last - self.power)
        if _worth((last - self.power) * self.log_likelihoods) >= wanted:
            return last
        for _ in range(14):
            middle = (low + high) / 2
            low, high = (middle, high) if _worth(math.exp(middle) * self.log_likelihoods) >= wanted else (low, middle)
        return self.power + math.exp(low)

    def _sweep(self, proposal: MixtureProposal, placed: Placed) -> Placed:
        rng, count = self._rng, len(self.scores)
        is_fresh = rng.random(count) < (0.9 if self._size >= 1 else _FRESH_SHARE)
        sizes = np.where(is_fresh, 1, np.minimum(self._size * np.exp(-1.5 * rng.random(count) ** 2), 0.99))
        (new, inside), found = proposal.step(placed, sizes, rng), np.full(count, -np.inf)
        found[inside] = self._evaluated(new.scores[inside]) if inside.any() else 0
        gains = self.power * (found - self.log_likelihoods) + placed.log_density - new.log_density
        gains += np.sum(placed.scores**2 - new.scores**2, axis=1) / 2
        gains += self._guide.log_ratio(new.scores) - self._guide.log_ratio(placed.scores)
        moved = np.log(rng.random(count)) < gains
        for own, theirs in zip((*placed, self.log_likelihoods), (*new, found), strict=True):
            own[moved] = theirs[moved]
        if not (is_fresh.any() and moved[is_fresh].mean() > _ACCEPTED):
            self._size = min(0.99, self._size * math.exp(2 * (moved[~is_fresh].mean() - _ACCEPTED)))
        else:
            self._size = 1.0
        self.scores = placed.scores
        return placed

    def _mix(self) -> None:
        """Until the particles have forgotten whose copies they are."""
        proposal = MixtureProposal(self._recent, self._target.bounded, self._effort.depth)
        placed, start = proposal.place(self.scores.copy()), np.column_stack([self.scores, self.log_likelihoods])
        start = (start - start.mean(axis=0)) / (start.std(axis=0) + 1e-300)
        for _ in range(self._effort.sweeps):
            placed = self._sweep(proposal, placed)
            now = np.column_stack([self.scores, self.log_likelihoods])
            memory = np.mean(start * now, axis=0) / (now.std(axis=0) + 1e-300)
            if max(memory[:-1][:MOST_SHAPED].mean(), memory[-1]) < self._effort.memory:
                break

    def temper(self, last: float = 1.0) -> None:
        """Up to this power of the likelihood."""
        for _ in range(_MOST_STAGES):
            if self.power >= last:
                return
            before = self.power * self.log_likelihoods
            if self.power and self._target.adapt(self.scores):
                self.log_likelihoods = self._evaluated(self.scores)
            self.power, count = self._next_power(last), len(self.scores)
            logs = self.power * self.log_likelihoods - before
            shares = np.cumsum(np.exp(logs - logs.max()))
            rows = np.searchsorted(shares[:-1], (np.arange(count) + self._rng.random()) / count * shares[-1])
            self.scores, self.log_likelihoods = self.scores[rows], self.log_likelihoods[rows]
            self._recent = self.scores
            self._mix()

    def take_in(self, scores: np.ndarray) -> None:
        """In place of as many particles."""
        self.scores = np.vstack([scores, self._rng.permutation(self.scores)[len(scores) :]])
        self.log_likelihoods = self._evaluated(self.scores)

    def _run(self, proposal: MixtureProposal, sweeps: int) -> list[np.ndarray]:
        placed = proposal.place(self.scores.copy())
        return [(placed := self._sweep(proposal, placed)).scores.copy() for _ in range(sweeps)]

    def chains(self, wanted: int, most_sweeps: int) -> Chains:
        """Each particle goes on as a chain. Where they mix, their means differ little, which measures their worth."""
        count, depth, sweeps = len(self.scores), self._effort.depth, self._effort.sweeps * 2 // 3
        states, spent = [self.scores], 0
        while True:  # each round's proposal learns from the last round, and so reaches further into a thin tail
            learned = np.vstack([states[n] for n in np.unique(np.linspace(0, len(states) - 1, _LEARNED).astype(int))])
            proposal, spent = MixtureProposal(learned, self._target.bounded, depth + 2), spent + sweeps
            states = states[len(states) // 2 :] + self._run(proposal, sweeps)
            memory, drift = _memory_and_drift(np.array(states)[:, :, :MOST_SHAPED])
            sweeps = max(sweeps, min(spent // 2, most_sweeps // 6))
            if spent >= most_sweeps or (spent > sweeps and 2 * count >= wanted * memory and drift < _DRIFT):
                break
        kept = np.unique(np.linspace(len(states) - 1, 0, max(1, wanted // count)).astype(int))
        scores = np.swapaxes([states[n] for n in kept], 0, 1)[self._rng.permutation(count)]
        has_converged = self.power == 1 and 0 < memory < _MOST_MEMORY and drift < 2 * _DRIFT
        return Chains(np.vstack(list(scores)), min(count / (memory + 1e-9), count * len(kept)), has_converged)


def _gap(first: np.ndarray, second: np.ndarray) -> float:
    """Kolmogorov's distance, in the worst score."""
    even, pairs = (
        (np.arange(len(first)) + 0.5) / len(first),
        zip(*(np.sort(own, axis=0).T for own in (first, second)), strict=True),
    )
    return max(float(np.abs(np.searchsorted(b, a) / len(b) - even).max()) for a, b in pairs)


def sample(
    target: Target, effort: Effort, rng: np.random.Generator, centres: np.ndarray | None, wanted: int, most_sweeps: int
) -> Chains:
    """From two independent starts. If those found different modes, there may be more that neither found."""
    starts = []
    for _ in range(2):
        (population := Population(target, effort, rng, centres)).temper()
        starts.append(population.scores)
    population.take_in(starts[0][::2])
    chains = population.chains(wanted, most_sweeps)
    gap = max(_gap(each[:, :MOST_SHAPED], chains.scores[:, :MOST_SHAPED]) for each in starts)
    return chains._replace(has_converged=chains.has_converged and gap < _MOST_GAP + 2 / math.sqrt(len(starts[0])))
