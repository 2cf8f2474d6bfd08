"""The sentences with which a report opens."""

import math

import numpy as np

from ..._api.summary import findings, where_runs_lack
from ..._api.surrogate import Surrogate, contents
from ..._emulators.series.output import Output
from ..._errors import listing
from ..._problem.inputs import Inputs
from ..influence import has_sobol, negligible_inputs

_NAMED, _MOST_FIXED, _WORTH_NAMING, _SAFE_TO_FIX = 5, 24, 0.05, 0.05
_EXACT, _GOOD, _FAIR, _BLIND = 1e-9, 0.03, 0.1, 0.8  # error over the standard deviation


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if 1e-5 <= share < 0.995 else f"{share:,.0%}" if share > 0.5 else "under 0.001%"


def _quality(output: Output, inputs: Inputs) -> str:
    accuracy = output.accuracy
    error, high = accuracy.error_over_std, accuracy.error_over_std * accuracy.high_factor
    if math.isnan(error):
        return "The surrogate's error was not measured, so nothing here can be relied on yet."
    if high < _EXACT:
        return "The surrogate matches the model to round-off on runs that it had not seen."
    grade = "poor" if accuracy.is_poor else "rough" if error > _FAIR else "fair" if error > _GOOD else "good"
    if not math.isfinite(high):
        return f"The surrogate is {grade}: it varies where the model does not."
    grade += " as far as the runs tell" * (accuracy.extrapolation.matters and error <= _FAIR)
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
    if not shares.any():
        return "It has found no input that matters."
    order = np.argsort(-shares, kind="stable")
    count = max(1, int(np.sum(shares >= min(_WORTH_NAMING, shares.max() / 2))))
    named = ", ".join(f"{names[j]} ({percent(shares[j])})" for j in order[: min(count, _NAMED)])
    more = f", and {count - _NAMED:,} more" * (count > _NAMED)
    how = "with their interactions" if has_sobol(surrogate) else "which correlated inputs share between them"
    return f"What matters most is {named}{more}. These are shares of the variance, {how}."


def fixable(surrogate: Surrogate, of: str = "the") -> str:
    """``of`` says whose variance is meant."""
    names, most = negligible_inputs(surrogate)
    if not names:
        return "No input is known to matter so little that it can be fixed."
    if not most <= _SAFE_TO_FIX:
        return f"It is too uncertain to say that any input can be fixed; the candidates are {listing(names)}."
    share = f"probably no more than {percent(most)}" if most >= 1e-5 else percent(most)
    subject = "together they have" if names[1:] else "it has"
    return f"You can fix {listing(names, _MOST_FIXED)}: {subject} {share} of {of} variance."


def _next_step(output: Output, runs: int, method: str) -> str:
    error = output.accuracy.error_over_std
    if math.isnan(error):
        return "Next, run again on the same store with validation above 0."
    if output.accuracy.extrapolation.matters:
        return "Next, add runs where they are lacking, or narrow the inputs to where the runs lie."
    if error <= _GOOD:
        return "Next, use it for predictions, percentiles and chances. Check an extreme case with a run of the model."
    ways = {"fit": f"add runs, to about {4 * runs:,}", "Median": "raise m by 2 in a new store, or try Adaptive"}
    more = ways.get(method, f"raise the budget to about {4 * runs:,} on the same store")
    earlier = [own for count, own in output.history if count <= runs / 3]
    if earlier and error > 0.85 * earlier[-1]:
        return (
            "More runs have hardly lowered the error so far, which points to noise, a jump or very many inputs. Next, "
            f"check the model for those, narrow the inputs, or {more}."
        )
    use = "Do not rely on it yet" if output.accuracy.is_poor else "It serves to rank inputs, and less so for tails"
    return f"{use}. Next, {more}."


def verdict(surrogate: Surrogate, names: tuple[str, ...], shares: np.ndarray) -> list[str]:
    """Of one output that varies, whose variance has these ``shares``."""
    inputs, fit = contents(surrogate)
    [output], method = fit.outputs, fit.settings.get("method", "")
    blind = output.accuracy.error_over_std > _BLIND
    leaders = "It is too poor to say which inputs matter." if blind else _leaders(surrogate, names, shares)
    return [
        _quality(output, inputs),
        leaders,
        *findings(inputs, fit),
        fixable(surrogate),
        _next_step(output, fit.runs.good, method),
    ]
