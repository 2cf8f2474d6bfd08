"""Peers that seek a minimum. Each takes a `DesignProblem`, a budget and a seed, and returns its runs' results."""

import numpy as np
from scipy import optimize


class _Recorded:
    """Costs are over their usual size, which helps all of these peers."""

    def __init__(self, problem):
        self._problem, self.results = problem, {}
        self._scale = problem.model(np.random.default_rng(0).random((200, problem.dim)))[:, 0].std()
        self.limits = problem.model(np.full(problem.dim, 0.5)).size - 1

    def __call__(self, unit):
        own = self.results.setdefault(unit.tobytes(), self._problem.model(np.clip(unit, 0, 1))[0])
        return np.append(own[0] / self._scale, own[1:])


def cobyqa(problem, budget, seed):
    """SciPy's, started at random points until the budget is spent."""
    model, rng = _Recorded(problem), np.random.default_rng(seed)
    limits = [optimize.NonlinearConstraint(lambda x: model(x)[1:], -np.inf, 0)] * bool(model.limits)
    while (left := budget - len(model.results)) > 0:
        options = {"maxfev": left, "initial_tr_radius": 0.25, "final_tr_radius": 1e-5}
        start, bounds = rng.random(problem.dim), [(0, 1)] * problem.dim
        optimize.minimize(
            lambda x: model(x)[0], start, method="COBYQA", bounds=bounds, constraints=limits, options=options
        )
    return [*model.results.values()]


def egobox(problem, budget, seed):
    """Egor with its defaults, from its own first points."""
    import egobox as egx

    model = _Recorded(problem)
    egor = egx.Egor([[0.0, 1.0]] * problem.dim, n_cstr=model.limits)
    egor.minimize(lambda x: np.array([*map(model, x)]), max_iters=budget - max(problem.dim + 1, 5), seed=seed)
    return [*model.results.values()]


def optuna(problem, budget, seed):
    """Its Gaussian process, told that the model is deterministic."""
    import optuna

    model = _Recorded(problem)

    def objective(trial):
        cost, *margins = model(np.array([trial.suggest_float(f"x{j}", 0, 1) for j in range(problem.dim)]))
        trial.set_user_attr("margins", margins)
        return cost

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    limits = (lambda trial: trial.user_attrs["margins"]) if model.limits else None
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True, constraints_func=limits)
    optuna.create_study(sampler=sampler).optimize(objective, budget)
    return [*model.results.values()]


OPTIMIZERS = {"COBYQA": cobyqa, "egobox": egobox, "Optuna": optuna}
