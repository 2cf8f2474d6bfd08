"""The verdict with which a report opens: how good the surrogate is, which inputs matter, and what to do next."""

import math

import numpy as np

from ..._api.summary import findings, where_runs_lack
from ..._api.surrogate import Surrogate, contents
from ..._emulators.series.output import Output
from ..._errors import listing
from ..._problem.inputs import Inputs
from ..influence import has_sobol, negligible_inputs

_MOST_LEADERS = 5  # important inputs that are named
_MOST_FIXED = 24  # negligible inputs that are named
_IMPORTANT_SHARE = 0.05  # of the variance, from which an input counts as important
_SAFE_TO_FIX = 0.05  # of the variance, which inputs may be responsible for at most if fixing them is advised
_SMALLEST_SHARE = 1e-5  # a smaller share is not given in digits
_STALLED = 0.85  # the error has stalled if tripling the runs has left more than this share of it

# Grades of the error, as a share of the output's standard deviation.
_EXACT = 1e-9  # below this it is round-off
_GOOD = 0.03
_FAIR = 0.1
_UNINFORMATIVE = 0.8  # above this, even the ranking of the inputs means nothing


def percent(share: float) -> str:
    """Write a share as a percentage, with two significant digits below 100%."""
    if _SMALLEST_SHARE <= share < 0.995:
        return f"{100 * share:.2g}%"
    return f"{share:,.0%}" if share > 0.5 else "under 0.001%"


def _grade(output: Output) -> str:
    if output.accuracy.is_poor:
        return "poor"
    if output.accuracy.error_over_std > _FAIR:
        return "rough"
    return "fair" if output.accuracy.error_over_std > _GOOD else "good"


def _quality(output: Output, inputs: Inputs) -> str:
    """Say how large the surrogate's error is."""
    accuracy = output.accuracy
    error = accuracy.error_over_std
    high = error * accuracy.high_factor
    if math.isnan(error):
        return "The surrogate's error was not measured, so nothing here can be relied on yet."
    if high < _EXACT:
        return "The surrogate matches the model to round-off on runs that it had not seen."
    grade = _grade(output)
    if not math.isfinite(high):
        return f"The surrogate is {grade}: it varies where the model does not."
    if accuracy.extrapolation.matters and error <= _FAIR:
        grade += " as far as the runs tell"
    sentence = (
        f"The surrogate is {grade}: over the inputs, its typical error is {percent(error)} of the output's standard "
        f"deviation, and probably no more than {percent(high)}."
    )
    if output.noise:
        sentence += f" That is for the model's mean. Noise makes up {percent(output.noise_share)} of a run's variance."
    if not accuracy.extrapolation.matters:
        return sentence
    near = percent(error * accuracy.extrapolation.near)
    return f"{sentence} At points like the runs it is {near}. Runs are lacking {where_runs_lack(output, inputs)}."


def _leaders(surrogate: Surrogate, names: tuple[str, ...], shares: np.ndarray) -> str:
    """Name the inputs with the largest shares of the variance."""
    if not shares.any():
        return "It has found no input that matters."
    order = np.argsort(-shares, kind="stable")
    threshold = min(_IMPORTANT_SHARE, shares.max() / 2)
    count = max(1, int(np.sum(shares >= threshold)))
    named = ", ".join(f"{names[j]} ({percent(shares[j])})" for j in order[: min(count, _MOST_LEADERS)])
    if count > _MOST_LEADERS:
        named += f", and {count - _MOST_LEADERS:,} more"
    how = "with their interactions" if has_sobol(surrogate) else "which correlated inputs share between them"
    return f"What matters most is {named}. These are shares of the variance, {how}."


def fixable(surrogate: Surrogate, whose: str = "the") -> str:
    """Say which inputs can be fixed at little loss. ``whose`` is the word that goes before "variance"."""
    names, bound = negligible_inputs(surrogate)
    if not names:
        return "No input is known to matter so little that it can be fixed."
    if not bound <= _SAFE_TO_FIX:
        return f"It is too uncertain to say that any input can be fixed; the candidates are {listing(names)}."
    share = f"probably no more than {percent(bound)}" if bound >= _SMALLEST_SHARE else percent(bound)
    subject = "together they have" if len(names) > 1 else "it has"
    return f"You can fix {listing(names, _MOST_FIXED)}: {subject} {share} of {whose} variance."


def _next_step(output: Output, runs: int, method: str) -> str:
    """Advise what to do next, given the error and how it has fallen so far."""
    error = output.accuracy.error_over_std
    if math.isnan(error):
        return "Next, run again on the same store with validation above 0."
    if output.accuracy.extrapolation.matters:
        return "Next, add runs where they are lacking, or narrow the inputs to where the runs lie."
    if error <= _GOOD:
        return "Next, use it for predictions, percentiles and chances. Check an extreme case with a run of the model."
    ways = {"fit": f"add runs, to about {4 * runs:,}", "Median": "raise m by 2 in a new store, or try Adaptive"}
    add_runs = ways.get(method, f"raise the budget to about {4 * runs:,} on the same store")
    earlier_errors = [earlier_error for count, earlier_error in output.history if count <= runs / 3]
    if earlier_errors and error > _STALLED * earlier_errors[-1]:
        return (
            "More runs have hardly lowered the error so far, which points to noise, a jump or very many inputs. Next, "
            f"check the model for those, narrow the inputs, or {add_runs}."
        )
    use = "Do not rely on it yet" if output.accuracy.is_poor else "It serves to rank inputs, and less so for tails"
    return f"{use}. Next, {add_runs}."


def verdict(surrogate: Surrogate, names: tuple[str, ...], shares: np.ndarray) -> list[str]:
    """Return the sentences about one output that varies. ``shares`` are the named inputs' shares of its variance."""
    inputs, fit = contents(surrogate)
    [output] = fit.outputs
    method = fit.settings.get("method", "")
    if output.accuracy.error_over_std > _UNINFORMATIVE:
        leaders = "It is too poor to say which inputs matter."
    else:
        leaders = _leaders(surrogate, names, shares)
    return [
        _quality(output, inputs),
        leaders,
        *findings(inputs, fit),
        fixable(surrogate),
        _next_step(output, fit.runs.good, method),
    ]
