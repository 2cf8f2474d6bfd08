"""Settling a ridge fit: its profile and its directions are fitted in turns, for a fixed number of directions.

A *round* searches for the profile's terms at the present projected points, and then moves the directions by a few
Gauss-Newton steps. The constants here were chosen by trial, on the tuning models of the benchmarks.
"""

import math
from dataclasses import replace

from ..._data.tasks import Workspace
from .model import RidgeModel
from .searches import searched_profile

# The multiplications that any level may spend, which take a few seconds.
_LEAST_WORK = 8e10
# With more weights than this, the Gauss-Newton steps take most of the time.
_MANY_WEIGHTS = 500
# The most rounds in which a model settles, and the ratio of errors that a round must get below to earn another.
ROUNDS = 8
_ROUND_GAIN = 0.95
# Above this error, over the standard deviation, a first direction may have one round without a gain.
_LINGERING_ERROR = 0.1
# In so many first rounds, both kinds of polynomial are tried for the profile.
OPEN_ROUNDS = 2
# A further direction gets a second round if its first errs at most so many times as much as the model without it.
_FIRST_ROUND_SLACK = 1.5
# Bounded polynomials need high degrees to follow any growth, so they must get below this share of Hermite's error.
_BOUNDED_MARGIN = 0.8


def _with_new_profile(model: RidgeModel, workspace: Workspace, *, learns: bool, keeps_kind: bool) -> RidgeModel | None:
    """Search for the profile in each kind of polynomial, or in the present one, and take the better.

    The result is None if the search finds nothing along the directions.
    """
    rivals = []
    for is_bounded in [model.is_bounded] if keeps_kind else [True, False]:
        profile = searched_profile(model.sums, model.values, workspace, is_bounded=is_bounded, learns=learns)
        if len(profile.used):
            rivals.append(replace(model, is_bounded=is_bounded).with_profile(profile))
    if len(rivals) < 2:
        return rivals[0] if rivals else None
    bounded, hermite = rivals
    return bounded if bounded.profile_error() < _BOUNDED_MARGIN * hermite.profile_error() else hermite


def has_learned_profile(model: RidgeModel) -> bool:
    """Tell whether the profile is in learned functions, and not in polynomials."""
    return model.profile is not None and model.profile.basis == "learned"


def is_affordable(model: RidgeModel) -> bool:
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
    model: RidgeModel, workspace: Workspace, *, learns: bool, to_beat: float = math.inf, rounds: int = ROUNDS
) -> RidgeModel | None:
    """Take turns to fit the profile and the directions, until a round gains little or ends above the error `to_beat`.

    The result is None if the search finds nothing along the directions.
    """
    best = None
    stalls = 0
    for number in range(rounds):
        is_open = number < OPEN_ROUNDS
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
        allowed_stalls = 1 if model.count == 1 and model.error > _LINGERING_ERROR else 0
        may_go_on = is_open or model.count == 1 or is_affordable(model)
        if stalls > allowed_stalls or is_hopeless or not may_go_on:
            break
    return best


def with_learned_profile(model: RidgeModel, workspace: Workspace, rounds: int = ROUNDS) -> RidgeModel:
    """Try learned functions of the directions, which follow a kink or a jump across them."""
    if has_learned_profile(model):
        return model
    renewed = _with_new_profile(model, workspace, learns=True, keeps_kind=False)
    if not (renewed and has_learned_profile(renewed)):
        return model
    learned = settled(model, workspace, learns=True, rounds=rounds)
    return learned if learned and learned.error < model.error else model
