"""Sequential Monte Carlo with tempering (Del Moral, Doucet and Jasra 2006), from independent normal scores.

Particles pass through the densities ``prior * likelihood**power`` as the power rises from 0 to 1. Each stage reweights
and resamples them, and then moves them by sweeps: one Metropolis-Hastings step for every particle. At the end each
particle goes on as a Markov chain.

A chain's *memory* is its correlation with where it began. The first particles come from a `Guide`, which may put them
near known good points, and its density ratio is divided out with the likelihood.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ..._problem.copula import normal_net
from .guide import Guide
from .proposal import MOST_SHAPED, MixtureProposal, Placed

# Unless a comment derives it, each number below was chosen by trial.

# Each stage raises the power until the effective sample size falls to this share of the particles.
_KEPT_SHARE = 0.45
# The most stages of tempering.
_MOST_STAGES = 120
# The acceptance rate to which the size of local steps is tuned.
_ACCEPTED = 0.35
# The share of steps that are independent draws from the proposal, while few of those are accepted.
_INDEPENDENT_SHARE = 0.35
# The largest Kolmogorov-Smirnov distance between a start and the final chains, beyond sampling error.
_MOST_GAP = 0.2
# Converged chains have less than this share of their variance between chains.
_MOST_MEMORY = 0.5
# The chains run on while their halves differ by more than so many standard errors.
_DRIFT = 3.5
# The number of sweeps from which a proposal is learned.
_LEARNED = 4


class Target(Protocol):
    """A likelihood over scores whose prior is standard normal."""

    dim: int
    bounded: np.ndarray  # by score, whether its input has a finite range

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        """Return the log likelihood of each row of ``(points, dim)`` scores."""

    def adapt(self, scores: np.ndarray) -> bool:
        """Tune the likelihood to where the particles are now, and return whether that has changed it."""


class Effort(NamedTuple):
    """How much work the sampler spends."""

    particles: int
    depth: int  # of the tree of mixture components
    sweeps: int  # at most, in a stage
    memory: float  # the correlation with a stage's start at which its sweeps end


class Chains(NamedTuple):
    """The samples of the posterior, and how well they have mixed."""

    scores: np.ndarray  # (samples, dim)
    effective_size: float  # of the score that mixes worst
    has_converged: bool


def _effective_size(logs: np.ndarray) -> float:
    """Return Kish's effective sample size, ``sum(w)**2 / sum(w**2)``, from the weights' logarithms."""
    weights = np.exp(logs - logs.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _memory_and_drift(states: np.ndarray) -> tuple[float, float]:
    """Return two diagnostics of ``(sweeps, chains, scores)`` states, each for the worst score or its spread.

    The first is the share of the variance that lies between the chains. The second is how far their second halves
    differ from their first, in standard errors.
    """
    offsets = states - states.mean(axis=(0, 1))
    table = np.concatenate([offsets, np.abs(offsets)], axis=2)
    half = len(states) // 2
    changes = table[half:].mean(axis=0) - table[:half].mean(axis=0)
    drift = np.abs(changes.mean(axis=0)) / (changes.std(axis=0) + 1e-300) * math.sqrt(len(changes))
    memory = table.mean(axis=0).var(axis=0) / (table.var(axis=(0, 1)) + 1e-300)
    return float(memory.max()), float(drift.max())


class Population:
    """Particles that move from a `Guide` around the `centres` to the posterior.

    `log_likelihoods` are those of the target, less the log ratio of the guide's density to the prior's.
    """

    def __init__(
        self, target: Target, effort: Effort, rng: np.random.Generator, centres: np.ndarray | None = None
    ) -> None:
        self._target = target
        self._effort = effort
        self._rng = rng
        self._size = 0.7  # of a Crank-Nicolson step, where 1 is an independent draw
        self._guide = Guide(np.empty((0, 0)) if centres is None else centres)
        self.power = 0.0
        self.scores = self._guide.moved(rng.permutation(normal_net(target.dim, effort.particles, rng)))
        target.adapt(self.scores)
        self.log_likelihoods = self._evaluated(self.scores)
        self._recent = self.scores

    def _evaluated(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.fmax(self._target(scores), -1e100) - self._guide.log_ratio(scores)

    def _next_power(self, last: float) -> float:
        """Find the next power, up to `last`, by bisection on the logarithm of its increase."""
        wanted = _KEPT_SHARE * len(self.scores)
        low = math.log(1e-110)
        high = math.log(last - self.power)
        if _effective_size((last - self.power) * self.log_likelihoods) >= wanted:
            return last
        for _ in range(14):
            middle = (low + high) / 2
            if _effective_size(math.exp(middle) * self.log_likelihoods) >= wanted:
                low = middle
            else:
                high = middle
        return self.power + math.exp(low)

    def _sweep(self, proposal: MixtureProposal, placed: Placed) -> Placed:
        """Take one Metropolis-Hastings step with each particle, in place, and tune the step size."""
        rng = self._rng
        count = len(self.scores)
        is_independent = rng.random(count) < (0.9 if self._size >= 1 else _INDEPENDENT_SHARE)
        sizes = np.where(is_independent, 1, np.minimum(self._size * np.exp(-1.5 * rng.random(count) ** 2), 0.99))
        new, inside = proposal.step(placed, sizes, rng)
        new_likelihoods = np.full(count, -np.inf)
        new_likelihoods[inside] = self._evaluated(new.scores[inside]) if inside.any() else 0
        # The acceptance ratio has four factors: the likelihood, the proposal, the normal prior, and the guide.
        log_acceptance = self.power * (new_likelihoods - self.log_likelihoods) + placed.log_density - new.log_density
        log_acceptance += np.sum(placed.scores**2 - new.scores**2, axis=1) / 2
        log_acceptance += self._guide.log_ratio(new.scores) - self._guide.log_ratio(placed.scores)
        is_accepted = np.log(rng.random(count)) < log_acceptance
        for current, proposed in zip((*placed, self.log_likelihoods), (*new, new_likelihoods), strict=True):
            current[is_accepted] = proposed[is_accepted]
        if not (is_independent.any() and is_accepted[is_independent].mean() > _ACCEPTED):
            self._size = min(0.99, self._size * math.exp(2 * (is_accepted[~is_independent].mean() - _ACCEPTED)))
        else:
            self._size = 1.0
        self.scores = placed.scores
        return placed

    def _mix(self) -> None:
        """Sweep until the particles are no longer correlated with those that they were resampled from."""
        proposal = MixtureProposal(self._recent, self._target.bounded, self._effort.depth)
        placed = proposal.place(self.scores.copy())
        start = np.column_stack([self.scores, self.log_likelihoods])
        start = (start - start.mean(axis=0)) / (start.std(axis=0) + 1e-300)
        for _ in range(self._effort.sweeps):
            placed = self._sweep(proposal, placed)
            now = np.column_stack([self.scores, self.log_likelihoods])
            memory = np.mean(start * now, axis=0) / (now.std(axis=0) + 1e-300)
            if max(memory[:-1][:MOST_SHAPED].mean(), memory[-1]) < self._effort.memory:
                break

    def temper(self, last: float = 1.0) -> None:
        """Raise the power of the likelihood to `last`, in stages with systematic resampling."""
        for _ in range(_MOST_STAGES):
            if self.power >= last:
                return
            before = self.power * self.log_likelihoods
            if self.power and self._target.adapt(self.scores):
                self.log_likelihoods = self._evaluated(self.scores)
            self.power = self._next_power(last)
            count = len(self.scores)
            log_weights = self.power * self.log_likelihoods - before
            cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
            rows = np.searchsorted(cumulative[:-1], (np.arange(count) + self._rng.random()) / count * cumulative[-1])
            self.scores = self.scores[rows]
            self.log_likelihoods = self.log_likelihoods[rows]
            self._recent = self.scores
            self._mix()

    def take_in(self, scores: np.ndarray) -> None:
        """Replace randomly chosen particles by these."""
        self.scores = np.vstack([scores, self._rng.permutation(self.scores)[len(scores) :]])
        self.log_likelihoods = self._evaluated(self.scores)

    def _run(self, proposal: MixtureProposal, sweeps: int) -> list[np.ndarray]:
        placed = proposal.place(self.scores.copy())
        states = []
        for _ in range(sweeps):
            placed = self._sweep(proposal, placed)
            states.append(placed.scores.copy())
        return states

    def chains(self, wanted: int, most_sweeps: int) -> Chains:
        """Run each particle on as a Markov chain, and return about `wanted` samples.

        The means of chains that mix well differ little, which gives the effective sample size.
        """
        count = len(self.scores)
        depth = self._effort.depth
        sweeps = self._effort.sweeps * 2 // 3
        states = [self.scores]
        spent = 0
        while True:  # each round's proposal learns from the last round, and so reaches further into a thin tail
            learned = np.vstack([states[n] for n in np.unique(np.linspace(0, len(states) - 1, _LEARNED).astype(int))])
            proposal = MixtureProposal(learned, self._target.bounded, depth + 2)
            spent += sweeps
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
    """Return the largest Kolmogorov-Smirnov distance between two samples' columns."""
    uniform = (np.arange(len(first)) + 0.5) / len(first)
    pairs = zip(np.sort(first, axis=0).T, np.sort(second, axis=0).T, strict=True)
    return max(float(np.abs(np.searchsorted(b, a) / len(b) - uniform).max()) for a, b in pairs)


def sample(
    target: Target, effort: Effort, rng: np.random.Generator, centres: np.ndarray | None, wanted: int, most_sweeps: int
) -> Chains:
    """Sample the posterior from two independent starts.

    If those find different modes, there may be more that neither found, and the result counts as not converged.
    """
    starts = []
    for _ in range(2):
        population = Population(target, effort, rng, centres)
        population.temper()
        starts.append(population.scores)
    population.take_in(starts[0][::2])
    chains = population.chains(wanted, most_sweeps)
    gap = max(_gap(start[:, :MOST_SHAPED], chains.scores[:, :MOST_SHAPED]) for start in starts)
    return chains._replace(has_converged=chains.has_converged and gap < _MOST_GAP + 2 / math.sqrt(len(starts[0])))
