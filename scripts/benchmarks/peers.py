"""Each peer as a function of (model on the unit cube, inputs, budget, rough) that returns a predictor."""

import contextlib
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc


def tasmanian(model, dim, budget, rough, cautious):
    """A local polynomial sparse grid, cubic or for rough models linear, refined by L2-scaled surpluses."""
    import Tasmanian

    order, rule = (1, "localp") if rough else (3, "semi-localp")
    grid = Tasmanian.makeLocalPolynomialGrid(dim, 1, 2 if 2 * dim**2 + 2 * dim < budget / 2 else 1, order, rule)
    grid.setDomainTransform(np.array([[0.0, 1.0]] * dim))
    while 0 < grid.getNumNeeded() <= budget - grid.getNumLoaded():
        grid.loadNeededPoints(model(grid.getNeededPoints())[:, None])
        scale = np.sqrt(np.abs(grid.integrateHierarchicalFunctions()))[:, None]
        sizes = np.sort(np.abs(grid.getHierarchicalCoefficients() * scale).ravel())[::-1]
        sizes = sizes[sizes > 0] / np.abs(grid.getLoadedValues()).max()
        # Small steps reach deeper into singularities, but at large budgets they stall or exhaust the memory.
        step = 4 * dim + grid.getNumLoaded() // 8 if cautious and budget <= 4096 else grid.getNumLoaded()
        room, low, high = (
            min(budget - grid.getNumLoaded(), step),
            0,
            len(sizes) - 1,
        )
        while low < high and high - low > high // 50:  # the lowest tolerance whose new points fit
            middle = (low + high + 1) // 2
            grid.setSurplusRefinement(sizes[middle], 0, "classic", llfScaleCorrection=scale)
            low, high = (middle, high) if grid.getNumNeeded() <= room else (low, middle - 1)
        grid.setSurplusRefinement(sizes[low], 0, "classic", llfScaleCorrection=scale)
    grid.clearRefinement()
    return lambda unit: grid.evaluateBatch(unit)[:, 0]


def teneva(model, dim, budget, rough, fineness, rank):
    """Rank-adaptive tensor-train cross on a Chebyshev grid that is finer for larger budgets."""
    import teneva

    nodes = [int(np.clip(fineness * np.sqrt(budget / dim), 4, 256))] * dim
    train = teneva.cross(
        lambda numbers: model(teneva.ind_to_poi(numbers, 0.0, 1.0, nodes, "cheb")),
        teneva.rand(nodes, rank, seed=1),
        m=budget,
        e=1e-15,
        nswp=40,
        dr_min=1,
        dr_max=1,
        cache={},
    )
    series = teneva.func_int(teneva.truncate(train, 1e-15))
    return lambda unit: teneva.func_get(unit, series, 0.0, 1.0)


def _sobol_points(dim, budget):
    return qmc.Sobol(dim, seed=1).random_base2(budget.bit_length() - 1)


def openturns(model, dim, budget, rough):
    """Sparse Legendre chaos by LARS with corrected leave-one-out, from a hyperbolic basis of up to 300 terms.

    A plain least-squares chaos on the same points weights the inputs first.
    """
    import openturns as ot

    ot.TBB.SetThreadsNumber(1)
    ot.Log.Show(ot.Log.NONE)
    # The default, SVD, takes many minutes a fit.
    ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")
    points = _sobol_points(dim, budget)
    values, uniform = model(points)[:, None], ot.JointDistribution([ot.Uniform(0, 1)] * dim)

    def chaos(weights, q, *selection):
        order = ot.HyperbolicAnisotropicEnumerateFunction(weights, q)
        basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * dim, order)
        terms = ot.FixedStrategy(basis, min(300, budget // 2))
        algorithm = ot.FunctionalChaosAlgorithm(points, values, uniform, terms, ot.LeastSquaresStrategy(*selection))
        algorithm.run()
        return algorithm.getResult()

    pilot = ot.FunctionalChaosSobolIndices(chaos([1.0] * dim, 0.5))
    shares = np.array([pilot.getSobolTotalIndex(j) for j in range(dim)]) + 1e-12
    lars = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    series = chaos(1 + np.log(shares.max() / shares) / 4, 0.7, lars).getMetaModel()
    return lambda unit: np.ravel(series(unit))


def boosting(model, dim, budget, rough):
    """scikit-learn's histogram gradient boosting on Sobol' points."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    points = _sobol_points(dim, budget)
    trees = HistGradientBoostingRegressor(max_iter=500, min_samples_leaf=5, early_stopping=False, random_state=1)
    return trees.fit(points, model(points)).predict


def gaussian_process(model, to_physical, dim, budget, seed):
    """scikit-learn's Matérn 5/2 process on scrambled Sobol' points, with a length for each input and a noise level.

    Inputs are standardized. From a poor start the likelihood ends at pure noise, so the best of three is taken on up
    to 256 points, and refined on all.
    """
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    points = to_physical(qmc.Sobol(dim, seed=seed).random(budget))
    values, centre, spread = model(points), points.mean(axis=0), points.std(axis=0)

    def fitted(kernel, count):
        for jitter in (1e-10, 1e-8):
            with contextlib.suppress(np.linalg.LinAlgError):  # the optimum may lie where the matrix is singular
                process = GaussianProcessRegressor(kernel, alpha=jitter, normalize_y=True)
                return process.fit((points[:count] - centre) / spread, values[:count])
        raise np.linalg.LinAlgError("The process has no positive definite matrix.")

    def start(length):
        smooth = ConstantKernel(1.0, (1e-2, 1e6)) * Matern(np.full(dim, length), (3e-2, 1e5), nu=2.5)
        return smooth + WhiteKernel(1e-4, (1e-10, 0.1))

    tries = [fitted(start(share * np.sqrt(dim)), 256) for share in (0.5, 1.5, 5)]
    best = max(tries, key=lambda process: process.log_marginal_likelihood_value_)
    best = fitted(best.kernel_, budget) if budget > 256 else best
    return lambda x: best.predict((x - centre) / spread)


def _failure(function, dim):
    import openturns as ot

    ot.TBB.SetThreadsNumber(1)
    ot.Log.Show(ot.Log.NONE)
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim))), ot.Less(), 0.0)


def kriging_with_importance_sampling(model, dim, budget, seed, width):
    """OpenTURNS' chance of a value below 0: kriging on Sobol' points, and then adaptive importance sampling (NAIS).

    The points' normal scores are ``width`` times as wide as the inputs'.
    """
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    scores = np.clip(width * ndtri(qmc.Sobol(dim, seed=seed).random(budget)), -6, 6)
    values = model(ndtr(scores))[:, None]
    trend, kernel = ot.LinearBasisFactory(dim).build(), ot.MaternModel([3.0] * dim, 2.5)
    fitter = ot.GaussianProcessFitter(scores, values / values.std(), kernel, trend)
    fitter.setOptimizationBounds(ot.Interval([0.1] * dim, [100.0] * dim))
    fitter.run()
    (kriging := ot.GaussianProcessRegression(fitter.getResult())).run()
    sampling = ot.NAIS(_failure(kriging.getResult().getMetaModel(), dim), 0.25)
    sampling.setMaximumOuterSampling(4096)
    sampling.setMaximumCoefficientOfVariation(0)
    sampling.setMaximumTimeDuration(10)
    try:
        sampling.run()
    except RuntimeError:  # it descends for ever where the kriging model never fails
        return 0.0
    return sampling.getResult().getProbabilityEstimate()


def first_order_reliability(model, dim):
    """OpenTURNS' FORM on the model itself: the chance, or NaN, and the number of runs."""
    import openturns as ot

    runs = set()

    def by_scores(scores):
        runs.update(map(tuple, np.array(scores)))
        return model(ndtr(np.array(scores)))[:, None] / unit

    unit = abs(model(np.full((1, dim), 0.5))[0])
    function = ot.PythonFunction(dim, 1, func_sample=by_scores)
    function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-5, function.getEvaluation()))
    solver = ot.AbdoRackwitz()
    solver.setMaximumIterationNumber(100)
    for kind in ("Absolute", "Relative", "Residual", "Constraint"):
        getattr(solver, f"setMaximum{kind}Error")(1e-3)
    solver.setStartingPoint([0.01 * (j + 1) for j in range(dim)])
    form = ot.FORM(solver, _failure(function, dim))
    try:
        form.run()
    except (RuntimeError, TypeError):
        return np.nan, len(runs)
    return form.getResult().getEventProbability(), len(runs)


def variational_monte_carlo(problem, seed):
    """PyVBMC's samples of the posterior, with its defaults and up to 190 runs, and the number of runs."""
    from pyvbmc import VBMC

    data, runs = problem.data(), []

    def log_likelihood(unit):
        runs.append(unit)
        return -np.sum((problem.model(np.reshape(unit, (1, -1))) - data) ** 2) / 2 / problem.noise**2

    np.random.seed(seed)  # noqa: NPY002 - which it draws from
    start_and_bounds = (np.full((1, problem.dim), each) for each in (0.5, 0.0, 1.0, 0.1, 0.9))
    posterior, _ = VBMC(log_likelihood, *start_and_bounds, options={"display": "off", "max_fun_evals": 190}).optimize()
    return posterior.sample(20_000)[0], len(runs)


def ensemble_chain(log_density, starts, steps, seed):
    """The second half of emcee's chains. ``log_density`` takes points of the unit cube, by row."""
    import emcee

    def within(unit):
        inside, found = np.all((unit > 0) & (unit < 1), axis=1), np.full(len(unit), -np.inf)
        found[inside] = log_density(unit[inside]) if inside.any() else 0
        return found

    np.random.seed(seed)  # noqa: NPY002 - likewise
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    (sampler := emcee.EnsembleSampler(*starts.shape, within, moves=moves, vectorize=True)).run_mcmc(starts, steps)
    return sampler.get_chain(discard=steps // 2, flat=True)


# Where no one setting suits every model, each is run, and the best result counts.
PEERS = {
    "Tasmanian": [partial(tasmanian, cautious=cautious) for cautious in (True, False)],
    "teneva": [partial(teneva, fineness=fineness, rank=rank) for fineness in (0.8, 2.5) for rank in (1, 3)],
    "OpenTURNS": [openturns],
    "boosting": [boosting],
}
