"""The schedule of a ridge fit: one direction after another, on growing numbers of runs, and then the rest."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._data.parts import ListedPart
from ..._data.tasks import Workspace
from ..._kernels.terms import constant_term
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._series.families import SCORE_LIMIT, scored_inputs
from ..._series.oblique_jumps import has_oblique_jump, with_tilts
from ..._series.polynomial import PolynomialSeries
from ..._series.ridge import RidgeSeries, direction_inputs
from ..candidate import Fitted
from ..piecewise.refinement import refine
from ..sparse.race import race
from ..sparse.training import Training
from .features import Features
from .groups import Group
from .model import FeatureTables, RidgeModel
from .starts import Start, starts

# The first level has at most so many runs, and each further one has this many times more.
_FIRST_LEVEL = 2048
_LEVEL_GROWTH = 4
# A fit that goes on from an earlier one seeks further directions only with this many times its runs.
_MANY_MORE_RUNS = 1.2
# The most runs, and the most coordinates in them, from which directions are learned. These bound time and memory.
_MOST_RUNS = 1 << 15
_MOST_COORDINATES = 1 << 23
# The multiplications that a level may spend on more directions: so many for each run, and at least about four seconds'.
_WORK_PER_RUN = 1.5e7
_LEAST_WORK = 8e10
# With more weights than this, the Gauss-Newton steps take most of the time.
_MANY_WEIGHTS = 500
# The most rounds in which a model settles, and the ratio of errors that a round must get below to earn another.
_ROUNDS = 8
_ROUND_GAIN = 0.95
# Above this error, over the standard deviation, a first direction may have one round without a gain.
_LINGERING_ERROR = 0.1
# In so many first rounds, both kinds of polynomial are tried for the profile.
_OPEN_ROUNDS = 2
# A further direction gets a second round if its first errs at most so many times as much as the model without it.
_FIRST_ROUND_SLACK = 1.5
# The ratios of errors that a further direction, and the rest, must get below.
_DIRECTION_GAIN = 0.95
_REST_GAIN = 0.93
# The guesses of a further direction that are tried.
_TRIED_STARTS = 2
# An error, over the standard deviation, that no further direction is sought for.
_SMALL_ERROR = 3e-4
# Bounded polynomials need high degrees to follow any growth, so they must get below this share of Hermite's error.
_BOUNDED_MARGIN = 0.8
# With k directions, a fit is given up if it errs more than this number over k times as much as its rival.
_LARGEST_LAG = 10.0
# The most runs from which the tilt of a jump across a direction is judged.
_TILT_RUNS = 4096


class Sample(NamedTuple):
    """Runs of one number, in an order whose every prefix is spread like the whole."""

    inputs: Inputs
    points: np.ndarray  # in the user's units
    values: np.ndarray  # of about unit variance
    most_degrees: np.ndarray | None = None  # each input's highest degree, if some take too few values for more

    def first(self, count: int) -> "Sample":
        return self._replace(points=self.points[:count], values=self.values[:count])

    def training(self, workspace: Workspace) -> Training:
        """Return the same runs as the sparse search takes them."""
        part = ListedPart(self.points, self.values[:, None], np.arange(len(self.values)))
        return Training(Dataset(self.inputs, Outputs.of_width(1), (part,), most_degrees=self.most_degrees), workspace)


class Handover(NamedTuple):
    """What a fit to more runs takes over from an earlier one."""

    features: Features
    groups: tuple[Group, ...]
    learns: bool  # its profile is in learned functions
    error: float
    run_count: int

    @classmethod
    def of(cls, model: RidgeModel) -> "Handover":
        return cls(model.runs.features, model.groups, _has_learned_profile(model), model.error, model.runs.count)


class Learned(NamedTuple):
    """A ridge fit, in the units of its `Sample`."""

    series: RidgeSeries
    error: float  # as the fit itself judges it
    freedom: float  # the effective number of weights
    handover: Handover


def _polynomials(fitted: Fitted) -> PolynomialSeries:
    assert isinstance(fitted.series, PolynomialSeries)
    return fitted.series


def _searched_profile(
    sums: np.ndarray, values: np.ndarray, workspace: Workspace, *, is_bounded: bool, learns: bool
) -> PolynomialSeries:
    """Fit values at ``(directions, n)`` projected points, in bounded or Hermite polynomials or in learned functions."""
    count = len(sums)
    points = np.ascontiguousarray(np.clip(sums.T, -SCORE_LIMIT, SCORE_LIMIT))
    training = Sample(direction_inputs(count), points, values).training(workspace)
    searched, search = race(training, "polynomial", bounded=tuple(range(count)) if is_bounded else ())
    refined = refine(training, search, searched, 0.0) if learns else None
    return _polynomials(refined.fitted if refined else searched)


def _with_new_profile(model: RidgeModel, workspace: Workspace, *, learns: bool, keeps_kind: bool) -> RidgeModel | None:
    """Search for the profile in each kind of polynomial, or in the present one, and take the better.

    The result is None if the search finds nothing along the directions.
    """
    rivals = []
    for is_bounded in [model.is_bounded] if keeps_kind else [True, False]:
        profile = _searched_profile(model.sums, model.values, workspace, is_bounded=is_bounded, learns=learns)
        if len(profile.used):
            rivals.append(replace(model, is_bounded=is_bounded).with_profile(profile))
    if len(rivals) < 2:
        return rivals[0] if rivals else None
    bounded, hermite = rivals
    return bounded if bounded.profile_error() < _BOUNDED_MARGIN * hermite.profile_error() else hermite


def _searched_rest(sample: Sample, workspace: Workspace) -> Fitted:
    """Fit a sparse series in the inputs, with learned functions if those gain."""
    training = sample.training(workspace)
    searched, search = race(training, "polynomial", boundable=scored_inputs(sample.inputs))
    refined = refine(training, search, searched, 0.0)
    return refined.fitted if refined else searched


def _has_learned_profile(model: RidgeModel) -> bool:
    return model.profile is not None and model.profile.basis == "learned"


def _is_affordable(model: RidgeModel) -> bool:
    """Tell whether work is left for this level. It is counted and not timed, so that every machine gets one result."""
    return model.runs.work < max(_LEAST_WORK, model.runs.allowed_work)


def _after_steps(model: RidgeModel) -> RidgeModel:
    """Move the directions for a new profile, and admit new groups twice. A large model gets fewer steps."""
    is_small = sum(len(group.weights) for group in model.groups) <= _MANY_WEIGHTS
    if is_small:
        model = model.stepped()
    model = model.with_offers_taken().stepped().with_offers_taken()
    if is_small:
        model = model.stepped()
    return model.stepped(is_last=True)


def settled(
    model: RidgeModel, workspace: Workspace, *, learns: bool, to_beat: float = math.inf, rounds: int = _ROUNDS
) -> RidgeModel | None:
    """Take turns to fit the profile and the directions, until a round gains little or ends above the error `to_beat`.

    The result is None if the search finds nothing along the directions.
    """
    best = None
    stalls = 0
    for number in range(rounds):
        is_open = number < _OPEN_ROUNDS
        renewed = _with_new_profile(model, workspace, learns=learns, keeps_kind=not is_open)
        if renewed is None:
            break
        model = _after_steps(renewed)
        if model.is_degenerate:
            break
        has_gained = best is None or model.error < _ROUND_GAIN * best.error
        is_hopeless = model.error > to_beat * (_FIRST_ROUND_SLACK if number == 0 else 1)
        if best is None or model.error < best.error:
            best = model
        # A first direction often lingers for a round before its error collapses.
        stalls += not has_gained
        is_stuck = stalls > (model.count == 1 and model.error > _LINGERING_ERROR)
        if is_stuck or is_hopeless or not (is_open or model.count == 1 or _is_affordable(model)):
            break
    return best


def _with_start(model: RidgeModel, start: Start) -> RidgeModel:
    return replace(model, groups=(*model.groups, *start.groups), count=model.count + 1).standardised()


def one_direction_reaches(sample: Sample, error: float, workspace: Workspace) -> bool:
    """Tell whether the best guess of a direction gets below this error in a round or two, which is a cheap trial."""
    model = empty_model(sample)
    for start in starts(model)[:1]:
        tried = settled(_with_start(model, start), workspace, learns=False, to_beat=error, rounds=_OPEN_ROUNDS)
        return tried is not None and tried.error < error
    return False


def with_further_direction(model: RidgeModel, workspace: Workspace) -> RidgeModel | None:
    """Return the model with one more direction, or None if no guess of one lowers the error clearly."""
    learns = _has_learned_profile(model)
    for start in starts(model)[:_TRIED_STARTS]:
        larger = settled(_with_start(model, start), workspace, learns=learns, to_beat=model.error)
        uses_all = larger and larger.profile and len(larger.profile.used) == larger.count
        if larger and uses_all and larger.error < _DIRECTION_GAIN * model.error:
            return larger
        if model.count and not _is_affordable(model):
            break
    return None


def _with_learned_profile(model: RidgeModel, workspace: Workspace) -> RidgeModel:
    """Try learned functions of the directions, which follow a kink or a jump across them."""
    if _has_learned_profile(model):
        return model
    renewed = _with_new_profile(model, workspace, learns=True, keeps_kind=False)
    if not (renewed and _has_learned_profile(renewed)):
        return model
    learned = settled(model, workspace, learns=True)
    return learned if learned and learned.error < model.error else model


def _most_directions(run_count: int) -> int:
    """Return how many directions so many runs may have: 6 for a thousand, and one more for each doubling."""
    return max(2, round(math.log2(run_count)) - 4)


def _grown(model: RidgeModel, rival_error: float, enough: float, workspace: Workspace) -> RidgeModel:
    """Add directions while they gain, and while the fit may still reach the `rival_error`."""
    width = len(model.runs.features.banks[0].inputs)
    while model.count < min(_most_directions(model.runs.count), width - 1) and model.error > enough:
        larger = with_further_direction(model, workspace) if model.count < 2 or _is_affordable(model) else None
        if larger is None:
            break
        model = _with_learned_profile(larger, workspace) if larger.count == 1 else larger
        if model.error > _LARGEST_LAG / model.count * rival_error:
            break
    return model


def _level_sizes(sample: Sample) -> list[int]:
    """Return the numbers of runs on which directions are learned in turn."""
    sizes = [min(len(sample.values), _MOST_RUNS, _MOST_COORDINATES // sample.inputs.dim)]
    while sizes[0] > 1.5 * _FIRST_LEVEL:
        sizes.insert(0, sizes[0] // _LEVEL_GROWTH)
    return sizes


def empty_model(sample: Sample, features: Features | None = None) -> RidgeModel:
    """Return the model of a sample that has no direction yet."""
    features = features or Features(sample.inputs, sample.points, sample.values, sample.most_degrees)
    return RidgeModel(FeatureTables(features, sample.points), sample.values, noise_variance=float(sample.values.var()))


def _carried_over(model: RidgeModel, earlier: Handover, workspace: Workspace, rounds: int) -> RidgeModel:
    """Give an empty model the directions of a fit to other runs, and settle them in at most so many rounds."""
    count = 1 + max(group.direction for group in earlier.groups)
    noise_variance = earlier.error**2 + 1e-24
    guess = replace(model, groups=earlier.groups, count=count, noise_variance=noise_variance).standardised()
    return settled(guess, workspace, learns=earlier.learns, rounds=rounds) or model


def _with_rest(model: RidgeModel, sample: Sample, workspace: Workspace) -> Learned:
    """Fit a sparse series to what the profile leaves, settle the directions without that, and fit both once more."""
    assert model.profile
    inputs = sample.inputs
    learning = slice(model.runs.count)
    rest = PolynomialSeries.of(constant_term(), np.zeros(1), {})
    rest_values = np.zeros(len(sample.values))
    error = model.error
    profile = model.profile
    directions = model.directions()

    for is_last in (False, True):
        assert model.profile
        profile = model.profile
        directions = model.directions()
        sums = directions.at_points(inputs, sample.points)
        if len(sample.values) > model.runs.count:  # the directions have not seen all runs, but the profile can
            values = sample.values - rest_values
            profile = _searched_profile(sums, values, workspace, is_bounded=model.is_bounded, learns=True)
        residuals = sample.values - profile.at_scores(direction_inputs(model.count), sums[profile.used])
        if error < _SMALL_ERROR and not rest_values.any():
            break
        fitted = _searched_rest(sample._replace(values=residuals), workspace)
        if not is_last and fitted.own_error > _REST_GAIN * residuals.std():
            break
        error = fitted.own_error * model.error / (math.sqrt(np.mean(model.residuals**2)) + 1e-300)
        rest = _polynomials(fitted)
        rest_values = rest.values(inputs, sample.points)
        if not is_last:
            without_rest = replace(model, values=(sample.values - rest_values)[learning]).solved()
            model = (
                settled(without_rest, workspace, learns=_has_learned_profile(model), rounds=_OPEN_ROUNDS)
                or without_rest
            )
    series = RidgeSeries.of_parts(profile, rest, directions)
    if has_oblique_jump(series):
        some = sample.first(_TILT_RUNS)
        series = with_tilts(series, inputs, some.points, some.values, model.runs.count)
    assert model.profile
    return Learned(series, error, max(0.0, model.freedom - model.profile.size), Handover.of(model))


def learn(
    sample: Sample, rival_error: float, enough: float, workspace: Workspace, earlier: Learned | None = None
) -> Learned | None:
    """Fit directions, their profile and the rest. The result is None if no direction shows.

    The search is given up where it stays far behind the `rival_error`, and ends once the error is small `enough`.
    It goes on from an `earlier` fit to some of the same runs.
    """
    sizes = _level_sizes(sample)
    handover = earlier.handover if earlier else None
    only_settles = handover is not None and sizes[-1] < _MANY_MORE_RUNS * handover.run_count
    for size in sizes[-1:] if earlier else sizes:
        model = empty_model(sample.first(size), handover.features if handover else None)
        # A study with more runs than the directions can use still pays for a longer search.
        model.runs.allowed_work = _WORK_PER_RUN * size * min(len(sample.values) / sizes[-1], _LEVEL_GROWTH)
        if handover:
            model = _carried_over(model, handover, workspace, rounds=1 if only_settles else _ROUNDS)
        if not only_settles:
            rival_on_level = rival_error * math.sqrt(len(sample.values) / size)
            model = _grown(model, rival_on_level, max(enough, _SMALL_ERROR), workspace)
        handover = Handover.of(model) if model.count else None
    if not model.count:
        return None
    if model.count > 1 and not only_settles:
        model = _with_learned_profile(model, workspace)
    return _with_rest(model, sample, workspace)
