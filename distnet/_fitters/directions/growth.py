"""The schedule of a ridge fit: one direction after another, on growing numbers of runs, and then the rest.

A *level* is a prefix of the runs. Each level starts from the directions of the one before, so most of the search takes
place on few runs. The constants here were chosen by trial, on the tuning models of the benchmarks.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.tasks import Workspace
from ..._series.oblique_jumps import has_oblique_jump, with_tilts
from ..._series.ridge import RidgeSeries
from ..._series.series import Series
from .features import Features
from .groups import Group
from .model import FeatureTables, RidgeModel
from .rest import with_rest, without_rest
from .searches import Sample
from .settling import ROUNDS, has_learned_profile, is_affordable, settled, with_learned_profile
from .starts import Start, starts

# The first level has at most so many runs, and each further one has this many times more.
_FIRST_LEVEL = 2048
_LEVEL_GROWTH = 4
# A fit that goes on from an earlier one seeks further directions only with this many times its runs.
_MANY_MORE_RUNS = 1.2
# The most runs, and the most coordinates in them, from which directions are learned. These bound time and memory.
_MOST_RUNS = 1 << 15
_MOST_COORDINATES = 1 << 23
# The multiplications that a level may spend on more directions, for each of its runs.
_WORK_PER_RUN = 1.5e7
# The ratio of errors that a further direction must get below.
_DIRECTION_GAIN = 0.95
# The most rounds of a trial. It is near its aim within so many times that error, or at the next one, which is about
# what polynomials leave of a kink.
_TRIAL_ROUNDS = 3
_TRIAL_SLACK = 4.0
_ROUGH_ERROR = 0.02
# The guesses of a further direction that are tried.
_TRIED_STARTS = 2
# An error, over the standard deviation, that no further direction is sought for.
_SMALL_ERROR = 1e-4
# With k directions, a fit is given up if it errs more than this number over k times as much as its rival.
_LARGEST_LAG = 10.0
# A larger model may differ from the smaller one at fresh points by so many times the latter's error.
_LARGEST_DISTANCE = 4.0
# The most runs from which the tilt of a jump across a direction is judged.
_TILT_RUNS = 4096


class Handover(NamedTuple):
    """What a fit to more runs takes over from an earlier one."""

    features: Features
    groups: tuple[Group, ...]
    learns: bool  # its profile is in learned functions
    error: float
    run_count: int
    rest: Series | None  # which was taken out of its values

    @classmethod
    def of(cls, model: RidgeModel, rest: Series | None) -> "Handover":
        return cls(model.runs.features, model.groups, has_learned_profile(model), model.error, model.runs.count, rest)


class Learned(NamedTuple):
    """A ridge fit, in the units of its `Sample`."""

    series: RidgeSeries
    error: float  # as the fit itself judges it
    freedom: float  # the effective number of weights
    handover: Handover


def _with_start(model: RidgeModel, start: Start) -> RidgeModel:
    return replace(model, groups=(*model.groups, *start.groups), count=model.count + 1).standardised()


def one_direction_reaches(sample: Sample, error: float, workspace: Workspace) -> bool:
    """Tell whether the best guess of a direction gets below this error in a few rounds, which is a cheap trial.

    Polynomials follow a kink or a jump only roughly. So if they come near, learned functions get a round too.
    """
    model = empty_model(sample)
    guesses = starts(model)
    if not guesses:
        return False
    near = max(_TRIAL_SLACK * error, _ROUGH_ERROR)
    guess = _with_start(model, guesses[0])
    tried = settled(guess, workspace, learns=False, to_beat=_TRIAL_SLACK * near, rounds=_TRIAL_ROUNDS)
    if tried and error <= tried.error_near_runs < near:
        tried = with_learned_profile(tried, workspace, rounds=_TRIAL_ROUNDS)
    return tried is not None and tried.error_near_runs < error


def with_further_direction(model: RidgeModel, workspace: Workspace) -> RidgeModel | None:
    """Return the model with one more direction, or None if no guess of one lowers the error clearly."""
    learns = has_learned_profile(model)
    for start in starts(model)[:_TRIED_STARTS]:
        larger = settled(_with_start(model, start), workspace, learns=learns, to_beat=model.error)
        uses_all = larger and larger.profile and len(larger.profile.used) == larger.count
        if larger and uses_all and larger.error < _DIRECTION_GAIN * model.error:
            return larger
        if model.count and not is_affordable(model):
            break
    return None


def _most_directions(run_count: int) -> int:
    """Return how many directions so many runs may have: 6 for a thousand, and one more for each doubling."""
    return max(2, round(math.log2(run_count)) - 4)


def _strays(new: RidgeModel, old: RidgeModel, sample: Sample) -> bool:
    """Tell whether a new model differs from the old one at fresh points by far more than the old one errs.

    It must then be wrong there itself, as a rule in a tail that the runs have not reached.
    """
    if sample.fresh_points is None or not old.count or new is old:
        return False
    values = [
        model.profile_at(model.directions().at_points(sample.inputs, sample.fresh_points)) for model in (new, old)
    ]
    return math.sqrt(np.mean((values[0] - values[1]) ** 2)) > _LARGEST_DISTANCE * old.error


def _grown(
    model: RidgeModel, sample: Sample, most: int, rival_error: float, enough: float, workspace: Workspace
) -> RidgeModel:
    """Add directions up to the `most`, while they gain and while the fit may still reach the `rival_error`."""
    width = len(model.runs.features.banks[0].inputs)
    while model.count < min(most, width - 1) and model.error > enough:
        if model.count and model.error > _LARGEST_LAG / model.count * rival_error:
            break
        if model.count >= 2 and not is_affordable(model):
            break
        larger = with_further_direction(model, workspace)
        if larger is None or _strays(larger, model, sample):
            break
        model = with_learned_profile(larger, workspace) if larger.count == 1 else larger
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


def _empty_level(level: Sample, rest: Series | None, handover: Handover | None) -> RidgeModel:
    """Return the model of a level with no direction yet. Its values lack the `rest`, if there is one."""
    if rest:
        level = level._replace(values=level.values - rest.values(level.inputs, level.points))
    return empty_model(level, handover.features if handover else None)


def _completed(model: RidgeModel, sample: Sample, workspace: Workspace, *, had_rest: bool) -> Learned:
    """Turn the last level's model into a series, with its rest and with brackets for any oblique jump.

    `had_rest` tells whether a rest was taken out of the model's values, which must then be put back.
    """
    whole = with_rest(model, sample, workspace, seeks_rest=had_rest or model.error >= _SMALL_ERROR)
    series = whole.series
    if has_oblique_jump(series):
        some = sample.first(_TILT_RUNS)
        series = with_tilts(series, sample.inputs, some.points, some.values, model.runs.count)
    handover = Handover.of(whole.model, whole.series.rest if had_rest else None)
    return Learned(series, whole.error, whole.model.weight_freedom, handover)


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
    enough = max(enough, _SMALL_ERROR)
    rest = handover.rest if handover else None
    # A study with more runs than the directions can use still pays for a longer search.
    work_per_run = _WORK_PER_RUN * min(len(sample.values) / sizes[-1], _LEVEL_GROWTH)
    remaining_sizes = sizes[-1:] if earlier else sizes

    for size in remaining_sizes:
        level = sample.first(size)
        model = _empty_level(level, rest, handover)
        model.runs.allowed_work = work_per_run * size
        if handover:
            model = _carried_over(model, handover, workspace, rounds=1 if only_settles else ROUNDS)
        if not only_settles:
            # One direction comes first, then any large rest, and then the further directions.
            rival_on_level = rival_error * math.sqrt(len(sample.values) / size)
            model = _grown(model, level, 1, rival_on_level, enough, workspace)
            may_have_rest = handover is None or rest is not None  # an earlier level may have ruled one out
            if model.count and model.error > enough and may_have_rest:
                model, new_rest = without_rest(model, level, workspace)
                rest = new_rest or rest
            if model.count:
                model = _grown(model, level, _most_directions(size), rival_on_level, enough, workspace)
        handover = Handover.of(model, rest) if model.count else None

    if not model.count:
        return None
    if model.count > 1 and not only_settles:
        learned = with_learned_profile(model, workspace)
        if not _strays(learned, model, sample):
            model = learned
    return _completed(model, sample, workspace, had_rest=rest is not None)
