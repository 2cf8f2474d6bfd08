"""What a goal learns of a model with many inputs, before any process: its directions and its leading inputs.

Both are picked from thousands of possibilities, so they suit the runs that picked them far better than they suit the
model. Leaving such a run out of a process would flatter it. So one run in five is a *witness*, which takes no part in
the picking. The processes are conditioned on all runs, and the witnesses alone weigh them and size their errors.

A *direction* is a weighted sum of features, each of which is a polynomial in one input. A `RidgeModel` is a function,
its *profile*, of a few directions. A *bank* holds features of several inputs, all of the same degree. A direction's
weights come in *groups*, such as one input alone, or all inputs of a bank. An `Offer` is a group that might be added,
and to *settle* a model is to refit it until its error stops falling. The *leading* inputs are the few with the largest
effects, which get lengths of their own.

Variables are ``(runs, variables)`` arrays of a `ScoreSpace`, and a *place* is the index of one.
"""

import contextlib
import math
import zlib
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from ..._data.folds import evenly
from ..._data.tasks import Workspace
from ..._fitters.directions.features import Features
from ..._fitters.directions.groups import Offer
from ..._fitters.directions.growth import empty_model, with_further_direction
from ..._fitters.directions.model import RidgeModel
from ..._fitters.directions.searches import Sample
from ..._fitters.directions.settling import settled
from ..._fitters.gp.fitter import matern_for
from ..._fitters.gp.likelihood import learn
from ..._fitters.gp.matern import Matern
from ..._fitters.gp.process import GaussianProcess, Hyperparameters
from ..._fitters.gp.ridge import RidgeCovariance
from ..._fitters.gp.tangent import RidgeTangent
from ..._fitters.gp.transform import Transform
from ..._problem.copula import scores_of
from ..._series.space import ScoreSpace

# These constants were chosen by trial, unless a comment derives them.

# One run in so many is a witness.
_RUNS_PER_WITNESS = 5
# With fewer witnesses, or fewer other runs, all runs serve as both.
_FEWEST_WITNESSES = 3
# No direction is sought in fewer runs.
_FEWEST_RUNS = 12
# The most directions.
_MOST_DIRECTIONS = 4
# The runs that each one after the first needs.
_RUNS_PER_DIRECTION = 32
# With fewer runs for each input, a search by second moments finds false directions even in pure noise. Directions
# then start only from correlations with the residual.
_AMPLE_RUNS_PER_INPUT = 3
# They then use only banks up to this complexity. Higher ones, whose inputs the same runs have picked, mislead too.
_PLAIN_COMPLEXITY = 1
# The best group of each of so many banks is tried as a start.
_TRIED_BANKS = 3
# A further direction must lower the error to this share of what it was.
_DIRECTION_GAIN = 0.95
# A narrow group has at most so many weights.
_NARROW = 4
# If narrow groups leave this share of the standard deviation, wide ones also get a start of their own.
_POOR_ERROR = 0.5
# A model is settled again up to so many times.
_FURTHER_SETTLINGS = 4
# The result is kept even if its estimated error has grown by this factor, since that estimate is rough.
_ERROR_SLACK = 1.1
# An error, over the standard deviation, for which no further direction is sought.
_SMALL_ERROR = 3e-3
# The most leading inputs.
_MOST_LEADING = 16
# An input leads from this share of the directions' variance on.
_LEADING_SHARE = 0.03
# It is dropped again if its length is so many times the shortest one.
_IDLE_LENGTHS = 100.0
# The residuals of a process in the leading inputs are searched for further ones, up to so many times.
_SCREENINGS = 5
# That process is learned from at most so many runs.
_SCREENED_RUNS = 256
# The most evaluations of its likelihood.
_SCREENING_STEPS = 30
# An input that acts only together with another is sought beside so many of the first leading ones.
_PARTNERS = 6
# What a square or a product must score above a straight line, since there are more of them to try.
_CURVED_HANDICAP = 0.7
# In `inputs_behind`, an input's z-score must exceed the largest that chance gives by this much.
_SURE_MARGIN = 0.6
# The z-score of its spread must be larger by this much more, since the squares of a few runs are far from normal.
_SPREAD_HANDICAP = 2.0
# The log odds by which a transform must make the first runs look more normal, for directions to be tried under it.
_ODDS_FOR_A_TRIAL = 1.0
# The number of those runs, which are spread evenly.
_FIRST_RUNS = 32


def are_witnesses(variables: np.ndarray) -> np.ndarray:
    """Tell which runs are witnesses. That follows from a run's point alone, so it holds in any selection of runs."""
    checksums = np.array([zlib.crc32(row.tobytes()) for row in variables.astype("<f4")])
    is_witness = checksums % _RUNS_PER_WITNESS == 0
    is_split = _FEWEST_WITNESSES <= is_witness.sum() <= len(variables) - _FEWEST_WITNESSES
    return np.asarray(is_witness) if is_split else np.ones(len(variables), bool)


def teaching_rows(variables: np.ndarray) -> np.ndarray:
    """Return the indices of the runs from which directions and leading inputs may be picked."""
    is_witness = are_witnesses(variables)
    return np.flatnonzero(is_witness if is_witness.all() else ~is_witness)


def _standardised(values: np.ndarray) -> np.ndarray:
    """Give each column a mean of 0 and, unless it is constant, a variance of 1."""
    return np.asarray((values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300))


def _uses_all_directions(model: RidgeModel) -> bool:
    return model.profile is not None and len(model.profile.used) == model.count


class _NarrowModel(RidgeModel):
    """A model that takes in only narrow groups, such as single inputs or one weight for all."""

    def offers(self, direction: int, slopes: np.ndarray) -> list[Offer]:
        offers = super().offers(direction, slopes)
        return [offer for offer in offers if offer.copied is not None or offer.span.stop - offer.span.start <= _NARROW]


def _recast(model: RidgeModel, kind: type[RidgeModel]) -> RidgeModel:
    return kind(**{field.name: getattr(model, field.name) for field in fields(model)})


def _further_from_few_runs(model: RidgeModel) -> RidgeModel | None:
    """Return the model with one more direction, or None if none gains.

    A group with more weights than there are runs can fit anything, and would hide a simple truth. So narrow groups
    have the first turn.
    """
    narrow = _further_by_correlation(_recast(model, _NarrowModel))
    if narrow is None:
        return _further_by_correlation(model)
    narrow = _recast(narrow, RidgeModel)
    wide = settled(narrow, Workspace(), learns=False) if narrow.error > _SMALL_ERROR else None
    if narrow.error > _POOR_ERROR:  # the narrow groups may be a false start
        afresh = _further_by_correlation(model)
        wide = afresh if afresh and (wide is None or afresh.error < wide.error) else wide
    return wide if wide and wide.error < _DIRECTION_GAIN * narrow.error else narrow


def _further_by_correlation(model: RidgeModel) -> RidgeModel | None:
    """Return the model with one more direction, which starts from a group that is correlated with the residual."""
    best_by_bank: dict[int, Offer] = {}
    for offer in model.offers(model.count, np.ones(model.runs.count)):
        best_by_bank.setdefault(offer.span.bank, offer)

    best = None
    to_beat = _DIRECTION_GAIN * model.error
    for bank, offer in list(best_by_bank.items())[:_TRIED_BANKS]:
        group = offer.as_group(model.count, model.runs.tables[bank].shape[1])
        group = replace(group, weights=model.residuals @ model.runs.columns(group) / model.runs.count)
        guess = replace(model, groups=(*model.groups, group), count=model.count + 1).standardised()
        larger = settled(guess, Workspace(), learns=False, to_beat=model.error)
        if larger and _uses_all_directions(larger) and larger.error < to_beat:
            best = larger
            to_beat = larger.error
        if to_beat < _SMALL_ERROR:
            break
    return best


def _settled_further(model: RidgeModel) -> RidgeModel:
    """Go on fitting a model. With few more runs than weights, its error may stall for long and then collapse."""
    latest: RidgeModel | None = model
    for _ in range(_FURTHER_SETTLINGS):
        if latest is None or latest.residuals.std() < _SMALL_ERROR:
            break
        latest = settled(latest, Workspace(), learns=False)
        if latest and _uses_all_directions(latest) and latest.error < _ERROR_SLACK * model.error:
            model = latest
    return model


def _with_directions(model: RidgeModel, most: int) -> RidgeModel:
    """Add directions to a model while they gain, until it has the `most` that its runs allow."""
    most = min(most, 1 + model.runs.count // _RUNS_PER_DIRECTION)
    has_ample_runs = model.runs.count >= _AMPLE_RUNS_PER_INPUT * model.runs.tables[0].shape[1]
    while model.count < most and model.residuals.std() > _SMALL_ERROR and model.runs.count >= _FEWEST_RUNS:
        larger = None
        # The processes can do without a direction, so a fit that breaks down must not cost the goal its answer.
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            larger = with_further_direction(model, Workspace()) if has_ample_runs else _further_from_few_runs(model)
            if larger:
                larger = _settled_further(larger)
        if larger is None:
            break
        model = larger
    return model


def _first_fit(space: ScoreSpace, points: np.ndarray, values: np.ndarray) -> RidgeModel:
    """Fit one direction, or none if none shows."""
    sample = Sample(space.wide, points, _standardised(values))
    features = Features(sample.inputs, points, sample.values, None)
    if len(points) < _AMPLE_RUNS_PER_INPUT * space.dim:
        features.banks = [bank for bank in features.banks if bank.complexity <= _PLAIN_COMPLEXITY]
    return _with_directions(empty_model(sample, features), 1)


def _log_evidence(transform: Transform, values: np.ndarray, error: float = 1.0) -> float:
    """Return the log density of values whose latent ones have normal errors, of this share of their deviation."""
    deviation = transform.forward(values).std() * max(error, _SMALL_ERROR) + 1e-300
    return transform.log_jacobian(values) - len(values) * math.log(deviation)


def _importances(model: RidgeModel, space: ScoreSpace) -> np.ndarray:
    """Return roughly each variable's share of the variance that the model's directions explain."""
    if not model.count:
        return np.zeros(space.dim)
    return np.asarray(np.mean(model.slopes**2, axis=1) @ model.directions().strengths[:, space.columns] ** 2)


def _z_scores(variables: np.ndarray, residuals: np.ndarray, partners: Sequence[int]) -> np.ndarray:
    """Return for each variable the strongest sign that it, its square, or its product with a partner has an effect.

    A correlation r of n runs has the score ``sqrt(-n log(1 - r^2))``. Residuals count by rank, so no one run decides.
    """
    count = len(residuals)
    ranked = _standardised(scores_of((np.argsort(np.argsort(residuals)) + 0.5) / count))

    def scores(table: np.ndarray) -> np.ndarray:
        correlations = ranked @ _standardised(table) / count
        return np.asarray(np.sqrt(-count * np.log1p(-np.minimum(correlations**2, 1 - 1e-12))))

    lines = _standardised(variables)
    curved = [scores(lines**2), *(scores(lines * lines[:, [partner]]) for partner in partners)]
    return np.asarray(np.maximum(scores(lines), np.max(curved, axis=0) - _CURVED_HANDICAP))


def inputs_behind(variables: np.ndarray, is_marked: np.ndarray) -> list[int]:
    """Return the places of the inputs whose mean or spread surely differs at the marked runs. There may be none."""
    lines = _standardised(variables)
    marks = _standardised(is_marked.astype(float)) / math.sqrt(len(is_marked))
    scores = np.maximum(np.abs(marks @ lines), np.abs(marks @ _standardised(lines**2)) - _SPREAD_HANDICAP)
    return list(np.flatnonzero(scores > math.sqrt(2 * math.log(variables.shape[1])) + _SURE_MARGIN).tolist())


def _matern_on(space: ScoreSpace, leading: Sequence[int], variables: np.ndarray) -> Matern:
    """Make a Matérn covariance for the leading inputs' variables, which may be followed by those of directions."""
    families = [space.families[place] for place in leading]
    ordered = families[0]._replace(unordered=False)
    covariance = matern_for(families + [ordered] * (variables.shape[1] - len(leading)), variables, variables[:, 0])
    assert isinstance(covariance, Matern)
    return covariance


def _screening_process(space: ScoreSpace, leading: list[int], known: np.ndarray, values: np.ndarray) -> GaussianProcess:
    """Fit a rough process to standardised values, given the `known` variables of the leading inputs."""
    covariance = _matern_on(space, leading, known)
    parameters = learn(covariance, covariance.features(known), values, _SCREENING_STEPS)
    return GaussianProcess(Hyperparameters(Transform(), covariance, parameters), known, values)


def _leading_inputs(space: ScoreSpace, variables: np.ndarray, values: np.ndarray, importances: np.ndarray) -> list[int]:
    """Return the places of the inputs that stand out, the most important first. There is at least one.

    It starts from those that have the `importances` to stand out in the directions. A process in these then drops the
    ones that it hardly uses, and takes in those that explain its residuals, in turn.
    """
    rows = evenly(len(values), _SCREENED_RUNS)
    variables = variables[rows]
    values = _standardised(values[rows])
    if not importances.any():
        importances = np.exp(_z_scores(variables, values, ()))
    count = np.clip(np.sum(importances > _LEADING_SHARE * importances.sum()), 1, _MOST_LEADING)
    leading = np.argsort(-importances, kind="stable")[:count].tolist()

    # The largest of m normal scores seldom exceeds sqrt(2 log m).
    threshold = math.sqrt(2 * math.log(space.dim))
    for _ in range(_SCREENINGS):
        process = _screening_process(space, leading, variables[:, leading], values)
        log_inverse_lengths = process.hyperparameters.parameters[:-1]
        in_use = np.sum(log_inverse_lengths > log_inverse_lengths.max() - math.log(_IDLE_LENGTHS))
        leading = [leading[place] for place in np.argsort(-log_inverse_lengths, kind="stable")[:in_use]]
        scores = _z_scores(variables, values - process.leave_one_out.predictions, leading[:_PARTNERS])
        scores[leading] = 0
        further_count = min(np.sum(scores > threshold), _MOST_LEADING - len(leading))
        if not further_count:
            break
        leading += np.argsort(-scores, kind="stable")[:further_count].tolist()
    return list(leading)


class Structure(NamedTuple):
    """How one scalar depends on many inputs."""

    transform: Transform  # under which it does so
    ridge: RidgeTangent | None  # None if no direction shows
    leading: list[int]  # the places of the leading inputs among the variables

    @classmethod
    def learn(
        cls,
        space: ScoreSpace,
        variables: np.ndarray,
        values: np.ndarray,
        transforms: Sequence[Transform] = (Transform(),),
        most_directions: int = _MOST_DIRECTIONS,
    ) -> "Structure":
        """Learn from the runs that are no witnesses. The first of the `transforms` is linear.

        A profile can follow any transform, but few runs find a direction only if their values have no heavy tail. So
        the transform that makes the first runs look most normal competes with the linear one.
        """
        linear = transforms[0]
        first_values = values[:_FIRST_RUNS]
        accepted = [transform for transform in transforms if transform.accepts(values)]
        rival = max(accepted, key=lambda transform: _log_evidence(transform, first_values))
        has_rival = _log_evidence(rival, first_values) > _log_evidence(linear, first_values) + _ODDS_FOR_A_TRIAL

        rows = teaching_rows(variables)
        variables = variables[rows]
        values = values[rows]
        points = space.points_at(variables)
        tried = [linear, rival] if has_rival else [linear]
        models = {transform: _first_fit(space, points, transform.forward(values)) for transform in tried}
        best = max(models, key=lambda transform: _log_evidence(transform, values, models[transform].error))
        model = _with_directions(models[best], most_directions) if models[best].count else models[best]

        leading = _leading_inputs(space, variables, best.forward(values), _importances(model, space))
        return cls(best, RidgeTangent.of(model, space) if model.count else None, leading)


def ridge_covariance(space: ScoreSpace, variables: np.ndarray, structures: Sequence[Structure]) -> RidgeCovariance:
    """Make the covariance for the scalars that have these structures. The first one matters most."""
    leading = list(dict.fromkeys(place for structure in structures for place in structure.leading))[:_MOST_LEADING]
    ridges = [structure.ridge for structure in structures if structure.ridge]
    near_variables = np.hstack([variables[:, leading], *(ridge.at(variables).sums for ridge in ridges)])
    scaling = np.array([variables.mean(axis=0), np.maximum(variables.std(axis=0), 1e-100)])
    return RidgeCovariance(ridges, np.array(leading), _matern_on(space, leading, near_variables), scaling)
