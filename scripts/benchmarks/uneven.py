"""Whether error figures and ranges hold on tables whose runs lie unevenly, and in far tails."""

import functools
import itertools
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import distnet
from pipelines import layouts, models
from scripts.benchmarks.common import REPORTING, Case, header, row, run_parts
from scripts.benchmarks.few_runs import pool_of

MODELS = (
    "Borehole", "Piston", "WingWeight", "OTLCircuit", "Friedman10D", "Franke1", "Ishigami", "RobotArm", "Dette8D",
    "Flood",
)  # fmt: skip
_REPORTING = [name for name in REPORTING if name != "SolarCell"]  # whose truth would take hours
_NOISE, _TIMES, _EDGE, _TESTED, _RARE = 0.1, np.linspace(0, 1, 20), 1e-3, 4096, 1e-4


def _slack(batches):
    """How far the mean of eight batches, on the last axis, may be from the truth: Student's t at 99.8%."""
    return 4.8 * np.std(batches, axis=-1, ddof=1) / np.sqrt(8) + 1e-9


class Model:
    """On the unit cube. A ``variant`` adds noise or a kink, or makes the output a curve."""

    def __init__(self, name, variant=""):
        self._case, self._variant = Case(name, 1 << 10), variant
        self.dim, self._mean, self._deviation = self._case.dim, self._case.values.mean(), self._case.values.std()
        self.halves = np.hsplit(stats.qmc.Sobol(2 * self.dim, rng=0).random_base2(16), 2)
        self.values = self(self.halves[0])

    def __call__(self, unit):
        values = self._case.clean(self._case.to_physical(_EDGE + (1 - 2 * _EDGE) * unit))
        if self._variant == "kink":  # the first lies where some layouts have no run
            return values + 3 * self._deviation * (np.maximum(unit[:, 0] - 0.7, 0) + np.abs(unit[:, -1] - 0.4) / 2)
        if self._variant == "curve":
            return np.exp(-(1 + unit[:, :1]) * _TIMES) * (3 + (values[:, None] - self._mean) / self._deviation)
        return values

    def run(self, unit, rng):
        values = self(unit)
        return values + (self._variant == "noise") * _NOISE * self._deviation * rng.normal(size=values.shape)

    @functools.cached_property
    def indices(self):
        """First-order and total, by Jansen's estimates, and how far they may be off."""
        (first, second), a, b = self.halves, self.values, self(self.halves[1])
        mixed = np.array([self(np.where(own, second, first)) for own in np.eye(self.dim, dtype=bool)])
        parts = np.concatenate([((b - a) ** 2 - (b - mixed) ** 2), (a - mixed) ** 2]).reshape(2 * self.dim, 8, -1)
        batches = parts.mean(axis=2) / ((b - a) ** 2).reshape(8, -1).mean(axis=1)
        return batches.mean(axis=1).clip(0, 1), _slack(batches)


model_of = functools.cache(Model)


class Result(NamedTuple):
    claimed: float
    true: float
    cover: float
    width: float  # the mean one, over the deviation
    mean: bool  # its range holds the truth
    indices: bool  # all of their ranges do
    chance: bool
    seconds: float


def measure(name, layout, variant="", rows=100, seed=3):
    model, rng = model_of(name, variant), np.random.default_rng(seed)
    x = layout(rng, model.dim, rows)
    y, start = model.run(x, rng), time.process_time()
    with warnings.catch_warnings(action="ignore", category=distnet.DistnetWarning):
        surrogate = distnet.fit(x, {"y": y}, model.dim, seed=0, progress=False)
        seconds, values, at = time.process_time() - start, model.values, model.halves[0][:_TESTED]
        (low, high), new, deviation = surrogate.interval(at), model.run(at, rng), np.sqrt(values.var(axis=0).mean())
        true = np.sqrt(np.mean((surrogate(model.halves[0]) - values) ** 2)) / deviation
        one, last = (surrogate[-1], values[:, -1]) if values.ndim > 1 else (surrogate, values)
        chance, (least, most) = one.probability(above=np.quantile(last, 0.99)), one.mean_interval
    found, (indices, slack) = surrogate.sobol().aggregate, model.indices
    ends = np.vstack([found.first_order_interval, found.total_order_interval]).T
    own_slack, rare_slack = (
        _slack(each.reshape(8, -1).mean(axis=1)) for each in (last, last > np.quantile(last, 0.99))
    )
    return Result(
        surrogate.aggregate_error,
        true,
        np.mean((low <= new) & (new <= high)),
        np.mean(high - low) / deviation,
        least - own_slack <= last.mean() <= most + own_slack,
        np.all((ends[0] - slack <= indices) & (indices <= ends[1] + slack)),
        chance.low - rare_slack <= 0.01 <= chance.high + rare_slack,
        seconds,
    )


def print_header(first):
    claims = "median claimed over true", "under half", "under a tenth"
    header(first, "true error", *claims, "cover", "least cover", "mean held", "indices held", "1% chance held")


def print_row(label, results):
    found = Result(*np.array(results, float).T)
    ratios, count = (found.claimed + 1e-9) / (found.true + 1e-9), len(results)
    claims = f"{np.median(ratios):.2f}", f"{np.sum(ratios < 0.5)} of {count}", int(np.sum(ratios < 0.1))
    shares = found.cover.mean(), found.cover.min(), found.mean.mean(), found.indices.mean(), found.chance.mean()
    row(label, float(stats.gmean(found.true + 1e-6)), *claims, *(f"{each:.0%}" for each in shares))


def _of_model(name, chosen, *options):
    return [measure(name, layout, *options) for layout in chosen]


def _table(names, chosen, *options):
    """``(layouts, models, figures)``"""
    with pool_of() as pool:
        found = pool.map(_of_model, names, *map(itertools.repeat, (chosen, *options)))
        return np.array(list(found), float).swapaxes(0, 1)


def by_layout(names=MODELS):
    chosen = layouts.spread, *layouts.UNEVEN, *layouts.FURTHER, *layouts.ON_SURFACES
    print_header("layout")
    for layout, results in zip(chosen, _table(names, chosen), strict=True):
        print_row(layout.__name__, results)


def reporting():
    by_layout(_REPORTING)


def variants():
    print_header("the six uneven layouts, with")
    for label, *options in [("noise", "noise"), ("a kink", "kink"), ("a curve", "curve"), ("2,000 rows", "", 2000)]:
        print_row(label, np.vstack(_table(MODELS, layouts.UNEVEN, *options)))


def _tail_of(name, budgets=(64, 256), seeds=(1, 2, 3)):
    """By fit, the low and the high end of the range over the true chance."""
    case, found = Case(name, 1 << 10), []
    values = case.model(case.to_physical(stats.qmc.Sobol(case.dim, rng=1).random_base2(21) + 2.0**-31))
    for budget, seed in itertools.product(budgets, seeds):
        surrogate = distnet.approximate(case.model, case.inputs, distnet.Adaptive(budget), seed=seed, progress=False)
        ends = [surrogate.probability(above=np.quantile(values, 1 - _RARE))]
        ends += [surrogate.probability(below=np.quantile(values, _RARE))]
        found += [(each.low / _RARE, each.high / _RARE) for each in ends]
    return found


def _flows(x):
    flow = models.discharge(x)
    return np.column_stack([flow.max(axis=1), flow.mean(axis=1), np.quantile(flow, 0.1, axis=1)])


def _flow_tail(seed, limits):
    surrogate = distnet.approximate(_flows, models.HYMOD_INPUTS, distnet.Adaptive(128), seed=seed, progress=False)
    found = surrogate.probability(above=limits)
    return np.column_stack([found.low, found.high]) / _RARE


def simulator_tails():
    """A rainfall model's peak, mean and low flow. The model itself is run where a large fit sees a tail."""
    warnings.simplefilter("ignore", distnet.DistnetWarning)
    guide = distnet.approximate(_flows, models.HYMOD_INPUTS, distnet.Adaptive(2048, effort="quick"), seed=0)
    points = stats.qmc.scale(stats.qmc.Sobol(5, rng=0).random_base2(20), *guide.bounds.T)
    likely = np.argsort(-guide(points), axis=0)[:1500].T
    limits = [np.sort(_flows(points[rows])[:, k])[-round(_RARE * len(points))] for k, rows in enumerate(likely)]
    _print_tails(["peak", "mean", "low flow"], np.swapaxes([_flow_tail(seed, limits) for seed in range(5, 10)], 0, 1))


def _print_tails(names, found):
    header("chance of 1e-4", "range too low", "too high", "median high end over truth")
    for name, own in zip([*names, "all"], [*found, np.vstack(found)], strict=True):
        low, high = own.T  # the truth itself is known to a tenth
        row(name, f"{np.sum(high < 0.9)} of {len(own)}", int(np.sum(low > 1.1)), float(np.median(high)))


def far_tails(names=MODELS):
    """Both tails, from 64 and 256 runs of `approximate`."""
    with pool_of() as pool:
        _print_tails(names, np.array(list(pool.map(_tail_of, names))))


def reporting_tails():
    far_tails(_REPORTING)


if __name__ == "__main__":
    run_parts([by_layout, reporting, variants, far_tails, reporting_tails, simulator_tails], __doc__)
