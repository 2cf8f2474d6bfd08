"""The least value of a cheap function on a design box, with constraints: a cloud, evolution, and then SLSQP."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from .box import DesignBox

# From (n, dim) to (n, 1 + constraints): the cost, and margins that must be at most 0. All are of about unit size.
Figures = Callable[[np.ndarray], np.ndarray]
Region = tuple[np.ndarray, np.ndarray]  # its lowest and its highest corner
_STEP, _INSIDE, _PENALTY = 1e-5, 1e-10, 30.0  # of a difference, by the region's width; and the margin aimed at
_OFFSPRING, _MOST_NEIGHBOURS, _MOST_WALKS = 12, 24, 12


def violations(figures: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(figures[..., 1:], 0).sum(axis=-1))


def ranked(figures: np.ndarray) -> np.ndarray:
    """The best first: the feasible by cost, and then the others by violation."""
    return np.lexsort((figures[:, 0], violations(figures)))


def best_of(function: Figures, points: list[np.ndarray] | np.ndarray) -> np.ndarray:
    return np.asarray(points[ranked(function(np.array(points)))[0]])


def descend(function: Figures, box: DesignBox, start: np.ndarray, region: Region | None = None, steps: int = 80) -> np.ndarray:
    """In the continuous inputs. It never ends worse than it starts."""
    low, high = region or (np.zeros(box.dim), np.ones(box.dim))
    if not (dim := len(free := np.flatnonzero(box.is_continuous & (high > low)))):
        return start
    low, width, moves = low[free], (high - low)[free], _STEP * np.vstack([np.eye(dim), -np.eye(dim)])

    def placed(own: np.ndarray) -> np.ndarray:
        points = np.tile(start, (len(own), 1))
        points[:, free] = np.clip(low + width * own, 0, 1)
        return points

    @functools.lru_cache(maxsize=2)
    def raw(key: bytes) -> tuple[np.ndarray, np.ndarray]:
        near = np.clip(np.vstack([own := np.frombuffer(key), own + moves]), 0, 1)
        found = function(placed(near))
        return found[0], (found[1 : 1 + dim] - found[1 + dim :]).T / (near[1 : 1 + dim] - near[1 + dim :]).diagonal()

    first = np.clip((start[free] - low) / width, 0, 1)
    level, slopes = raw(first.tobytes())
    units = np.linalg.norm(slopes, axis=1) + 1e-9 * np.abs(level) + 1e-100

    def cost(own: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = raw(own.tobytes())
        return (values[0] - level[0]) / units[0] / 4, slopes[0] / units[0] / 4

    def violation(own: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = raw(own.tobytes())
        excess = np.maximum(values[1:] + 1e-6, 0)
        return float(excess @ excess), 2 * excess @ slopes[1:]

    limits = {
        "type": "ineq",
        "fun": lambda own: -(raw(own.tobytes())[0][1:] + _INSIDE) / units[1:],
        "jac": lambda own: -raw(own.tobytes())[1][1:] / units[1:, None],
    }
    solve = functools.partial(optimize.minimize, jac=True, bounds=[(0, 1)] * dim)
    options, ends = {"maxiter": steps, "ftol": 1e-12}, [first]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Values in x were outside")
        ends.append(np.nan_to_num(solve(cost, first, method="SLSQP", constraints=[limits] * (len(level) > 1), options=options).x))
        if violations(raw(ends[-1].tobytes())[0]) > 0:
            ends.append(_restored(raw, ends[-1]))
        if violations(raw(ends[-1].tobytes())[0]) > 0:
            ends.append(solve(violation, ends[-1], method="L-BFGS-B", options={"maxfun": 30, "ftol": 1e-14, "gtol": 1e-14}).x)
    ends = np.where(np.abs(np.array(ends) - np.round(ends)) < 1e-9, np.round(ends), ends)  # type: ignore[assignment]
    return best_of(function, [start, *placed(np.array(ends))])


def _restored(raw: Callable[[bytes], tuple[np.ndarray, np.ndarray]], point: np.ndarray) -> np.ndarray:
    """SLSQP may stop a hair outside. Newton's steps on the passed limits bring it in."""
    for _ in range(3):
        values, slopes = raw(point.tobytes())
        if (excess := float(values[1:].max())) <= 0:
            break
        near, inner = values[1:] > -2 * excess, (point > 1e-9) & (point < 1 - 1e-9)
        step = np.linalg.lstsq(slopes[1:][near] * inner, -values[1:][near] - 0.1 * excess - _INSIDE)[0]
        point = np.clip(point + step, 0, 1)
    return point


def neighbours(box: DesignBox, point: np.ndarray) -> np.ndarray:
    """One discrete input has another word, or a level that is 1, 4, 16 or more steps away."""
    found = []
    for n, levels in box.levels.items():
        strides = np.arange(1, len(levels)) if box.is_worded[n] else 4 ** np.arange(len(levels).bit_length() // 2 + 1)
        for place in point[n] + np.append(strides, -strides) / len(levels):
            found += [np.where(np.arange(box.dim) == n, place, point)] * bool(0 < place < 1)
    return np.reshape(found, (-1, box.dim))


def _merits(figures: np.ndarray) -> np.ndarray:
    return np.asarray(figures[..., 0] + _PENALTY * violations(figures))


def polish(function: Figures, box: DesignBox, start: np.ndarray, region: Region | None = None, most: int = _MOST_NEIGHBOURS) -> np.ndarray:
    """A step in a discrete input may pay only once the continuous ones have followed it, which ``most`` get to do."""
    point = descend(function, box, start, region)
    for _ in range(_MOST_WALKS if box.levels else 0):
        others = neighbours(box, point)
        if np.array_equal(better := best_of(function, [point, *others]), point):
            likely = others[np.argsort(_merits(function(others)), kind="stable")[:most]]
            better = best_of(function, [point, *(descend(function, box, each, region, 25) for each in likely)])
            if np.array_equal(better, point):
                break
        point = descend(function, box, better, region)
    return point


def _apart(points: np.ndarray, count: int, gap: float) -> np.ndarray:
    """The first ones that are not near an earlier one."""
    taken, free = [], np.ones(len(points), bool)
    while free.any() and len(taken) < count:
        taken.append(int(np.argmax(free)))
        free &= np.abs(points - points[taken[-1]]).max(axis=1) > gap
    return points[taken]


def evolve(
    merit: Callable[[np.ndarray], np.ndarray], box: DesignBox, cloud: np.ndarray, count: int, generations: int, rng: np.random.Generator
) -> np.ndarray:
    """So many lines, from the best of the ``cloud``. The best comes first."""
    points = _apart(cloud[np.argsort(merit(cloud), kind="stable")[: 16 * count]], count, 0.12)
    merits, sizes, rows = merit(points), np.full(len(points), 0.15), np.arange(len(points))
    for _ in range(generations):
        shape = len(points), _OFFSPRING, box.dim
        moved = rng.random(shape) < np.maximum(rng.random((*shape[:2], 1)), 1 / box.dim)
        moves = rng.standard_normal(shape) * np.where(box.is_continuous, sizes[:, None, None], rng.random(shape) ** 2 / 2)
        offspring = box.snapped(points[:, None] + moves * moved)
        found = merit(offspring.reshape(-1, box.dim)).reshape(shape[:2])
        is_better = (best := found.min(axis=1)) < merits
        points[is_better], merits = offspring[rows, found.argmin(axis=1)][is_better], np.minimum(best, merits)
        sizes = sizes * np.where(is_better, 0.95, 0.55)
    return np.asarray(points[np.argsort(merits, kind="stable")])


def even_cloud(box: DesignBox, count: int, rng: np.random.Generator) -> np.ndarray:
    """Some of it lies on the faces."""
    return box.snapped(1.1 * qmc.Sobol(box.dim, rng=rng).random(count) - 0.05)


def search(function: Figures, box: DesignBox, rng: np.random.Generator, effort: int = 8, starts: np.ndarray | None = None) -> np.ndarray:
    """Globally. ``effort`` is a power of two, and the number of local searches."""
    cloud = np.vstack([even_cloud(box, effort**2 * 128, rng), *([] if starts is None else [starts])])
    lines = evolve(lambda unit: _merits(function(unit)), box, cloud, effort**2, 3 * effort, rng)
    ends = [descend(function, box, each) for each in _apart(lines, effort, 0.05)]
    return polish(function, box, best_of(function, ends), most=3 * effort)
