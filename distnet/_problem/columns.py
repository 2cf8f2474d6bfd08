"""A table with a row for each input: what its columns mean, and the input that a row describes."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from .._errors import DistnetError, DistnetWarning, listing, suggestion
from .choice import Choice
from .derived import truncate
from .moments import BY_MOMENTS, by_moments
from .petab_parameters import petab_input, petab_roles
from .salib import KINDS, salib_input
from .scipy_names import freeze

_ROLES = {
    "name": "name names parameter parameters param par variable variables var input inputs factor factors key "
    "parametername paramname variablename inputname",
    "low": "low lo lower lowerbound lowerbounds lowerlimit lb min minimum minval minvalue minbound xmin from",
    "high": "high hi upper upperbound upperbounds upperlimit ub max maximum maxval maxvalue maxbound xmax to",
    "a": "a p1 param1 parameter1",
    "b": "b p2 param2 parameter2",
    "mean": "mean average avg expectation meanvalue",
    "std": "std sd stdev stddev deviation standarddeviation",
    "variance": "variance",
    "cov": "cov cv coefficientofvariation coeffofvariation",
    "mu": "mu μ meanlog logmean",
    "sigma": "sigma σ sdlog logstd",  # noqa: RUF001
    "default": "default defaultvalue nominal nominalvalue baseline base value initial guess optguess typical",
    "mode": "mode peak mostlikely likely",
    "values": "values levels choices options categories",
    "weights": "weights probabilities",
    "log": "log logscale islog logarithmic",
    "group": "group groups",
    # These hold words of one vocabulary, since people put "log" or "uniform" under any of them.
    "words": "dist dists distribution distributiontype law pdf prior type kind dtype datatype scale scaling transform "
    "spacing sampling",
    "remark": "unit units description desc comment comments note notes remark remarks label source reference meaning "
    "symbol id no nr index",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
_PEST = {"parnme": "name", "partrans": "words", "parval1": "default", "parlbnd": "low", "parubnd": "high"}
_ROLE_OF |= _PEST
# The other names that PEST++ allows for those columns in an external table.
_PEST_ALIASES = {"transform": "partrans", "value": "parval1", "lowerbound": "parlbnd", "upperbound": "parubnd"}
NUMERIC = ("low", "high", "a", "b", "mean", "std", "variance", "cov", "mu", "sigma", "default", "mode")
_MEANINGS = {
    "unif": "unif uniform u flat rectangular",
    "logunif": "logunif loguniform logu reciprocal",
    "norm": "norm normal n gauss gaussian",
    "lognorm": "lognorm lognormal",
    "truncnorm": "truncnorm truncnormal truncatednormal truncatedgaussian",
    "triang": "triang triangular triangle",
    "weibull": "weibull weibullmin",
    "gumbel": "gumbel gumbelmax gumbelr extremevalue extremetypei extremevaluetypei typeilargest ev1",
    "gumbelmin": "gumbelmin gumbell typeismallest",
    "gamma": "gamma",
    "beta": "beta",
    "exponential": "exponential expon",
    "log": "log log10 log2 ln logarithmic geometric",
    "whole": "int integer whole int32 int64 randint discreteuniform",
    "switch": "bool boolean logical binary switch flag",
    "choice": "choice categorical category enum discrete",
    "fixed": "fixed constant const",
    "": "real float double float64 continuous number numeric linear lin none na",
}
_MEANING_OF = {word: meaning for meaning, words in _MEANINGS.items() for word in words.split()}
_YES, _NO = {"yes", "y", "true", "1", "10", "x"}, {"no", "n", "false", "0", "00", ""}


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def role_of(heading: str) -> str | None:
    """A unit in brackets may follow. Other words there, as in "min (log10)", could change the meaning."""
    unit = re.fullmatch(r"(.+?)\s*[\[(]([^\])]*)[\])]", heading.strip())
    return _ROLE_OF.get(_bare(unit[1] if unit and not re.search("log|ln|%|rel", unit[2].casefold()) else heading))


def meaning_of(word: str) -> str | None:
    return _MEANING_OF.get(_bare(word)) if _bare(word) else ""


def _pest_headings(headings: Sequence[str]) -> list[str] | None:
    """Return the headings with PEST's own names in place of their aliases, or None if the table is not PEST's."""
    bare = [_bare(heading) for heading in headings]
    if not {*_PEST, "pargp", "parchglim"}.intersection(bare):
        return None
    aliases = {alias: name for alias, name in _PEST_ALIASES.items() if name not in bare}
    formal = [aliases.get(key, heading) for key, heading in zip(bare, headings, strict=True)]
    return formal if {"parlbnd", "parubnd"} <= set(map(_bare, formal)) else None


def _pest_roles(headings: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    """Its other columns, the groups among them, steer PEST's own search."""
    cells = {_bare(heading): column for heading, column in zip(headings, columns, strict=True)}
    if "tied" in map(_bare, cells.get("partrans", ())):
        raise DistnetError("A tied parameter is no input of its own. Leave it out, and derive it in the model.")
    for name, neutral in (
        ("scale", r"\+?1([.,]0*)?([eEdD][+-]?0+)?"),
        ("offset", r"[+-]?0*([.,]0*)?([eEdD][+-]?\d+)?"),
    ):
        if not all(re.fullmatch(neutral, cell) for cell in cells.get(name, ()) if cell):
            raise DistnetError(
                f"With its {name}, PEST hands the model other values than those listed. Remove that column to take "
                "them as listed, or apply it to the bounds first."
            )
    roles = [_PEST.get(_bare(heading), "name" if role_of(heading) == "name" else "remark") for heading in headings]
    if "name" not in roles:
        raise DistnetError("No column holds the inputs' names. Head one 'parnme'.")
    return [role if role != "name" or n == roles.index("name") else "remark" for n, role in enumerate(roles)]


def roles_of(headings: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    """Each column's role, from its heading and its cells. One that is not understood may only hold remarks."""
    if in_petab := petab_roles(headings):
        return in_petab
    pest_headings = _pest_headings(headings)
    if pest_headings:
        return _pest_roles(pest_headings, columns)
    roles = [role_of(heading) for heading in headings]
    if "name" not in roles:
        worded = [n for n, cells in enumerate(columns) if roles[n] in (None, "remark") and all(map(_is_word, cells))]
        if not worded:
            raise DistnetError(f"No column holds the inputs' names; there are {listing(headings)}. Head one 'name'.")
        roles[worded[0]] = "name"
    for n, (heading, cells) in enumerate(zip(headings, columns, strict=True)):
        filled = [cell for cell in cells if _bare(cell)]
        counts_rows = not _bare(heading.replace("Unnamed: 0", "")) and all(cell.isdigit() for cell in cells) and n == 0
        if roles[n] is None and filled and not counts_rows:
            if not all(map(_is_remark, filled)):
                advice = suggestion(heading.lower(), ["min", "max", "mean", "std", "default", "type", "distribution"])
                raise DistnetError(
                    f"The column {heading or n + 1!r} is not understood, and could change what the inputs are. Remove "
                    f"it, or head it 'note'. {advice}"
                )
            warnings.warn(f"The column {heading!r} is taken as a remark, and ignored.", DistnetWarning, stacklevel=2)
        elif roles[n] in roles[:n] and roles[n] not in (None, "words", "remark", "default"):
            first = headings[roles.index(roles[n])]
            raise DistnetError(f"The columns {first!r} and {heading!r} mean the same. Keep one.")
    return [role or "remark" for role in roles]


def _is_word(cell: str) -> bool:
    return bool(re.match(r"[^\d+\-.,(\[±<>]", cell))


def _is_remark(cell: str) -> bool:
    return _is_word(cell) and not (meaning_of(cell) or _bare(cell) in _YES | _NO or re.match(r"(?i)log\b", cell))


def _words(cells: Sequence[str], log: str) -> set[str]:
    for cell in cells:
        if meaning_of(cell) is None:
            known = "uniform loguniform normal lognormal truncnorm triangular gumbel weibull gamma beta"
            known += " int real log linear fixed choice bool"
            raise DistnetError(f"there is no distribution {cell!r}, nor such a type. {suggestion(cell, known.split())}")
    if _bare(log) not in _YES | _NO:
        raise DistnetError(f"the column 'log' must hold yes or no, not {log!r}.")
    return ({meaning_of(cell) or "" for cell in cells} | {"log" * (_bare(log) in _YES)}) - {""}


def _listed(text: str) -> list[Any]:
    text = text.strip("[](){} ")
    parts = re.split(next((mark for mark in (r"\|", ";", ",") if re.search(mark, text)), r"\s+"), text)
    words = [part.strip(" '\"") for part in parts]
    try:
        return [float(word.replace(",", ".")) for word in words]
    except ValueError:
        return words


def _range(low: float, high: float, words: set[str]) -> Any:
    if low == high:
        return Choice([low])
    if "whole" not in words:
        return salib_input("logunif" if words & {"log", "logunif"} else "unif", [low, high])
    if words & {"log", "logunif"}:
        raise DistnetError("whole numbers on a log scale could be weighted in several ways. List them under 'values'.")
    if not (low < high and low.is_integer() and high.is_integer()):
        raise DistnetError(f"whole numbers need whole bounds, low and then high; got {low:g} and {high:g}.")
    return freeze("randint", {"low": low, "high": high + 1})


def _bell(law: str, row: Mapping[str, float]) -> Any:
    """Normal or lognormal, cut to what bounds there are."""
    centre = next((row[role] for role in ("mean", "mu", "a", "default") if role in row), None)
    spread = next((row[role] for role in ("std", "sigma", "b") if role in row), None)
    if centre is None or spread is None:
        raise DistnetError(f"{law} needs a mean and a deviation, and a range is neither. Add the columns mean and std.")
    if law == "lognorm" and ("std" in row or "mean" in row or not row.keys() & {"mu", "a"}):
        sigma = math.sqrt(math.log1p((spread / centre) ** 2)) if centre > 0 else math.nan
        raise DistnetError(
            "a lognormal's mean and deviation may be its own or its logarithm's. Give the latter, in columns mu and "
            f"sigma. If these are its own, mu is {math.log(abs(centre) or 1) - sigma**2 / 2:.9g} and sigma {sigma:.9g}."
        )
    if spread == 0 and law != "lognorm":
        return Choice([centre])
    whole = salib_input(law.removeprefix("trunc"), [centre, spread])
    if row.keys() & {"low", "high"}:
        return truncate(whole, row.get("low", -math.inf), row.get("high", math.inf))
    if law == "truncnorm":
        raise DistnetError("truncnorm needs the columns min and max too.")
    return whole


def _law(words: set[str], row: Mapping[str, float]) -> str:
    if len(laws := sorted(words & {*KINDS, *BY_MOMENTS})) > 1:
        raise DistnetError(f"it is said to be both {laws[0]} and {laws[1]}.")
    has_spread, has_range = bool(row.keys() & {"std", "sigma"}), bool(row.keys() & {"low", "high"})
    if not laws and has_range and (has_spread or "mode" in row):
        other = "truncnorm" if has_spread else "triangular"
        raise DistnetError(f"it could be uniform or {other}. Say which, in a column 'distribution'.")
    law = laws[0] if laws else "norm" if has_spread else "unif"
    if law not in ("unif", "logunif") and ("whole" in words or ("log" in words and law != "lognorm")):
        raise DistnetError(f"{law} with 'log' or 'int' could mean several things. Write lognormal, or list the values.")
    return law


def input_of(numbers: Mapping[str, float], word_cells: Sequence[str], texts: Mapping[str, str]) -> Any:
    """From a row's numbers and other cells by role. Blank ones are left out."""
    row, words = dict(numbers), _words(word_cells, texts.get("log", ""))
    if "variance" in row:
        row.setdefault("std", math.copysign(math.sqrt(abs(row["variance"])), row["variance"]))
    if "cov" in row and "mean" in row:
        row.setdefault("std", row["cov"] * abs(row["mean"]))
    if "fixed" in words:
        value = next((row[role] for role in ("default", "mean") if role in row), None)
        if value is None and not ("low" in row and row["low"] == row.get("high", row["low"])):
            raise DistnetError("a fixed input needs its value, in a column 'default'.")
        return Choice([row["low"] if value is None else value])
    if texts.get("values"):
        return Choice(_listed(texts["values"]), _listed(texts["weights"]) if texts.get("weights") else None)
    if "switch" in words:
        return Choice([0, 1])
    if "choice" in words:
        raise DistnetError("its values are not listed. Add a column 'values', as in a|b|c, or write 'int' for a range.")
    law = _law(words, row)
    if law.endswith("norm"):
        return _bell(law, row)
    if law in BY_MOMENTS and not (law == "weibull" and "a" in row):
        return by_moments(law, row)
    ends = [row.get("low", row.get("a")), row.get("high", row.get("b"))]
    if ends[0] is None or ends[1] is None:
        raise DistnetError("it needs min and max, or mean and std. For a constant, give one value as min and max.")
    if law == "triang" and "low" in row:
        peak = row.get("mode", row.get("default"))
        if peak is None or not ends[0] < ends[1]:
            raise DistnetError("triangular needs min, a larger max, and its peak in a column 'mode'.")
        return salib_input(law, [*ends, (peak - ends[0]) / (ends[1] - ends[0])])
    return salib_input(law, ends) if law in ("triang", "weibull") else _range(ends[0], ends[1], words | {law})


class Grouped(dict[str, Any]):
    """Inputs by name, with the group of each that has one."""

    def __init__(self) -> None:
        self.groups: dict[str, str] = {}

    def add_row(self, roles: Sequence[str], cells: Sequence[str], numbers: Mapping[str, float]) -> None:
        texts = dict(zip(roles, cells, strict=True))
        if not (name := texts["name"]):
            raise DistnetError("the name is blank.")
        if name in self:
            raise DistnetError(f"the name {name!r} is used twice; give each input its own.")
        if "estimate" in roles:
            self[name] = petab_input(numbers, texts)
            return
        self[name] = input_of(numbers, [c for role, c in zip(roles, cells, strict=True) if role == "words"], texts)
        if (group := texts.get("group", "")).casefold() not in ("", "na", "n/a", "none", "-"):
            self.groups[name] = group


def frame_inputs(frame: Any) -> Grouped:
    """A DataFrame with a row for each input, or with a column for each and rows such as min and max."""
    if frame.index.name == "parameterId":  # as PEtab's own library reads its table
        frame = frame.reset_index()
    elif sum(role_of(str(label)) in NUMERIC for label in frame.index) > sum(
        role_of(str(label)) in NUMERIC for label in frame.columns
    ):
        frame = frame.T
    headings = [str(label) for label in frame.columns]
    rows = [[str(cell).strip() for cell in row] for row in frame.astype(object).where(frame.notna(), "").to_numpy()]
    if "name" not in map(role_of, headings):
        headings.append("name")
        for j, (row, label) in enumerate(zip(rows, frame.index, strict=True)):
            row.append(label if isinstance(label, str) else f"x{j + 1}")
    roles, inputs = roles_of(headings, list(zip(*rows, strict=True)) or [()] * len(headings)), Grouped()
    for cells in rows:
        try:
            inputs.add_row(roles, cells, {r: float(c) for r, c in zip(roles, cells, strict=True) if r in NUMERIC and c})
        except ValueError as error:
            raise DistnetError(f"Input {cells[roles.index('name')]!r}: {error}") from None
    return inputs
