"""Reading inputs from a parameter table, which has a row for each input.

`roles_of` gives each column a role, such as "name", "low" or "std", from its heading. `input_of` then turns the cells
of one row, by role, into bounds, a `Choice` or a SciPy distribution. A table that could mean two things is refused.
For example, the row ``k, 1, 100, log`` under ``name, min, max, scale`` is a log-uniform input. A cell such as "log",
"normal" or "int" has the role "words", and a *meaning* that does not depend on its spelling.

PEST's tables are read here too, and PEtab's in `petab_parameters`. The text of an error about a row is meant to
follow the input's name.
"""

import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._errors import DistnetError, DistnetWarning, listing, suggestion
from .choice import Choice
from .derived import truncate
from .moments import BY_MOMENTS, by_moments
from .petab_parameters import petab_input, petab_roles
from .salib import KINDS, salib_input
from .scipy_names import freeze

# The headings that give a column each role, as `_bare` writes them.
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
# The roles of the columns in the parameter data of PEST's control files.
_PEST = {"parnme": "name", "partrans": "words", "parval1": "default", "parlbnd": "low", "parubnd": "high"}
_ROLE_OF |= _PEST
# The other names that PEST++ allows for those columns in an external table.
_PEST_ALIASES = {"transform": "partrans", "value": "parval1", "lowerbound": "parlbnd", "upperbound": "parubnd"}
# The roles whose cells are numbers.
NUMERIC = ("low", "high", "a", "b", "mean", "std", "variance", "cov", "mu", "sigma", "default", "mode")
# What the cells of a "words" column may say, by their meaning. Those with the empty meaning change nothing.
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
# The cells of a yes-or-no column. `_bare` turns 1.0 into "10", and 0.0 into "00".
_YES = {"yes", "y", "true", "1", "10", "x"}
_NO = {"no", "n", "false", "0", "00", ""}
# The patterns of the numbers 1 and 0, with which PEST's scale and offset change nothing.
_PEST_NEUTRAL = {"scale": r"\+?1([.,]0*)?([eEdD][+-]?0+)?", "offset": r"[+-]?0*([.,]0*)?([eEdD][+-]?\d+)?"}


def _bare(text: str) -> str:
    """Reduce text to its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", text.casefold())


def role_of(heading: str) -> str | None:
    """Return the role that a heading gives its column, or None if it is unknown.

    A unit in brackets may follow, but not a word that could change the meaning, as in "min (log10)".
    """
    with_unit = re.fullmatch(r"(?P<label>.+?)\s*[\[(](?P<unit>[^\])]*)[\])]", heading.strip())
    if with_unit and not re.search("log|ln|%|rel", with_unit["unit"].casefold()):
        heading = with_unit["label"]
    return _ROLE_OF.get(_bare(heading))


def meaning_of(word: str) -> str | None:
    """Return the meaning of a cell that names a distribution, type or scale: "" if it has none, None if unknown."""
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
    """Return the roles in a PEST table. Columns that only steer PEST's search, such as its groups, are remarks."""
    cells = {_bare(heading): column for heading, column in zip(headings, columns, strict=True)}
    if "tied" in map(_bare, cells.get("partrans", ())):
        raise DistnetError("A tied parameter is no input of its own. Leave it out, and derive it in the model.")
    for name, neutral in _PEST_NEUTRAL.items():
        if not all(re.fullmatch(neutral, cell) for cell in cells.get(name, ()) if cell):
            raise DistnetError(
                f"With its {name}, PEST hands the model other values than those listed. Remove that column to take "
                "them as listed, or apply it to the bounds first."
            )
    roles = [_PEST.get(_bare(heading), "name" if role_of(heading) == "name" else "remark") for heading in headings]
    if "name" not in roles:
        raise DistnetError("No column holds the inputs' names. Head one 'parnme'.")
    name_column = roles.index("name")
    return ["remark" if role == "name" and n != name_column else role for n, role in enumerate(roles)]


def roles_of(headings: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    """Return each column's role, from its heading and its cells. One that is not understood may only hold remarks."""
    in_petab = petab_roles(headings)
    if in_petab:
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
        is_unnamed = not _bare(heading.replace("Unnamed: 0", ""))
        counts_rows = n == 0 and is_unnamed and all(cell.isdigit() for cell in cells)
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
    """Tell whether a cell starts like text, and not like a number, a range or a tolerance."""
    return bool(re.match(r"[^\d+\-.,(\[±<>]", cell))


def _is_remark(cell: str) -> bool:
    """Tell whether a cell is text that says nothing about a distribution."""
    return _is_word(cell) and not (meaning_of(cell) or _bare(cell) in _YES | _NO or re.match(r"(?i)log\b", cell))


def _meanings(cells: Sequence[str], log: str) -> set[str]:
    """Return the meanings of a row's "words" cells, with "log" among them if its `log` cell says yes."""
    for cell in cells:
        if meaning_of(cell) is None:
            known = "uniform loguniform normal lognormal truncnorm triangular gumbel weibull gamma beta"
            known += " int real log linear fixed choice bool"
            raise DistnetError(f"there is no distribution {cell!r}, nor such a type. {suggestion(cell, known.split())}")
    if _bare(log) not in _YES | _NO:
        raise DistnetError(f"the column 'log' must hold yes or no, not {log!r}.")
    meanings = {meaning for meaning in map(meaning_of, cells) if meaning}
    if _bare(log) in _YES:
        meanings.add("log")
    return meanings


def _listed(text: str) -> list[Any]:
    """Split a cell such as ``a|b|c`` or ``[1; 2,5]`` into numbers, or into words if any part is no number."""
    text = text.strip("[](){} ")
    separator = next((mark for mark in (r"\|", ";", ",") if re.search(mark, text)), r"\s+")
    words = [part.strip(" '\"") for part in re.split(separator, text)]
    try:
        return [float(word.replace(",", ".")) for word in words]
    except ValueError:
        return words


def _first_given(row: Mapping[str, float], *roles: str) -> float | None:
    """Return the number of the first of these roles that a row fills."""
    return next((row[role] for role in roles if role in row), None)


def _range(low: float, high: float, meanings: set[str]) -> Any:
    """Return a uniform input between two bounds: linear, logarithmic or on whole numbers."""
    if low == high:
        return Choice([low])
    is_log = bool(meanings & {"log", "logunif"})
    if "whole" not in meanings:
        return salib_input("logunif" if is_log else "unif", [low, high])
    if is_log:
        raise DistnetError("whole numbers on a log scale could be weighted in several ways. List them under 'values'.")
    if not (low < high and low.is_integer() and high.is_integer()):
        raise DistnetError(f"whole numbers need whole bounds, low and then high; got {low:g} and {high:g}.")
    return freeze("randint", {"low": low, "high": high + 1})


def _normal_or_lognormal(law: str, row: Mapping[str, float]) -> Any:
    """Return a "norm", "truncnorm" or "lognorm" input, truncated to any bounds that the row has."""
    centre = _first_given(row, "mean", "mu", "a", "default")
    spread = _first_given(row, "std", "sigma", "b")
    if centre is None or spread is None:
        raise DistnetError(f"{law} needs a mean and a deviation, and a range is neither. Add the columns mean and std.")
    is_of_logarithm = row.keys() & {"mu", "a"} and not row.keys() & {"mean", "std"}
    if law == "lognorm" and not is_of_logarithm:
        sigma = math.sqrt(math.log1p((spread / centre) ** 2)) if centre > 0 else math.nan
        mu = math.log(abs(centre) or 1) - sigma**2 / 2
        raise DistnetError(
            "a lognormal's mean and deviation may be its own or its logarithm's. Give the latter, in columns mu and "
            f"sigma. If these are its own, mu is {mu:.9g} and sigma {sigma:.9g}."
        )
    if spread == 0 and law != "lognorm":
        return Choice([centre])
    untruncated = salib_input(law.removeprefix("trunc"), [centre, spread])
    if row.keys() & {"low", "high"}:
        return truncate(untruncated, row.get("low", -math.inf), row.get("high", math.inf))
    if law == "truncnorm":
        raise DistnetError("truncnorm needs the columns min and max too.")
    return untruncated


def _law(meanings: set[str], row: Mapping[str, float]) -> str:
    """Return the family of distributions that a row names, or else the one that its numbers imply."""
    named = sorted(meanings & {*KINDS, *BY_MOMENTS})
    if len(named) > 1:
        raise DistnetError(f"it is said to be both {named[0]} and {named[1]}.")
    has_spread = bool(row.keys() & {"std", "sigma"})
    has_range = bool(row.keys() & {"low", "high"})
    if named:
        law = named[0]
    elif has_range and (has_spread or "mode" in row):
        other = "truncnorm" if has_spread else "triangular"
        raise DistnetError(f"it could be uniform or {other}. Say which, in a column 'distribution'.")
    else:
        law = "norm" if has_spread else "unif"
    if law not in ("unif", "logunif") and ("whole" in meanings or ("log" in meanings and law != "lognorm")):
        raise DistnetError(f"{law} with 'log' or 'int' could mean several things. Write lognormal, or list the values.")
    return law


def _fixed(row: Mapping[str, float]) -> Choice:
    """Return an input that is fixed at its default, its mean, or its only bound."""
    value = _first_given(row, "default", "mean")
    if value is not None:
        return Choice([value])
    if "low" in row and row["low"] == row.get("high", row["low"]):
        return Choice([row["low"]])
    raise DistnetError("a fixed input needs its value, in a column 'default'.")


def _by_two_numbers(law: str, row: Mapping[str, float], meanings: set[str]) -> Any:
    """Return an input from its bounds, or from the parameters a and b as SALib reads them."""
    first = _first_given(row, "low", "a")
    second = _first_given(row, "high", "b")
    if first is None or second is None:
        raise DistnetError("it needs min and max, or mean and std. For a constant, give one value as min and max.")
    if law == "triang" and "low" in row:
        peak = _first_given(row, "mode", "default")
        if peak is None or not first < second:
            raise DistnetError("triangular needs min, a larger max, and its peak in a column 'mode'.")
        return salib_input(law, [first, second, (peak - first) / (second - first)])
    if law in ("triang", "weibull"):
        return salib_input(law, [first, second])
    return _range(first, second, meanings | {law})


def input_of(numbers: Mapping[str, float], word_cells: Sequence[str], texts: Mapping[str, str]) -> Any:
    """Return the input that a row describes, in a form that `as_marginal` takes.

    `numbers` are its numeric cells by role, without the blank ones, and `texts` its other cells by role. `word_cells`
    are those with the role "words", which several columns may have.
    """
    row = dict(numbers)
    meanings = _meanings(word_cells, texts.get("log", ""))
    if "variance" in row:  # a negative one keeps its sign, so that it is refused later
        row.setdefault("std", math.copysign(math.sqrt(abs(row["variance"])), row["variance"]))
    if "cov" in row and "mean" in row:
        row.setdefault("std", row["cov"] * abs(row["mean"]))

    if "fixed" in meanings:
        return _fixed(row)
    if texts.get("values"):
        weights = _listed(texts["weights"]) if texts.get("weights") else None
        return Choice(_listed(texts["values"]), weights)
    if "switch" in meanings:
        return Choice([0, 1])
    if "choice" in meanings:
        raise DistnetError("its values are not listed. Add a column 'values', as in a|b|c, or write 'int' for a range.")

    law = _law(meanings, row)
    if law.endswith("norm"):
        return _normal_or_lognormal(law, row)
    if law in BY_MOMENTS and not (law == "weibull" and "a" in row):
        return by_moments(law, row)
    return _by_two_numbers(law, row, meanings)


class Grouped(dict[str, Any]):
    """Inputs by name, with the group of each that has one."""

    def __init__(self) -> None:
        self.groups: dict[str, str] = {}

    def add_row(self, roles: Sequence[str], cells: Sequence[str], numbers: Mapping[str, float]) -> None:
        """Add the input of one row. `numbers` are its numeric cells by role, already parsed."""
        texts = dict(zip(roles, cells, strict=True))
        name = texts["name"]
        if not name:
            raise DistnetError("the name is blank.")
        if name in self:
            raise DistnetError(f"the name {name!r} is used twice; give each input its own.")
        if "estimate" in roles:  # which only a PEtab table has
            self[name] = petab_input(numbers, texts)
            return
        word_cells = [cell for role, cell in zip(roles, cells, strict=True) if role == "words"]
        self[name] = input_of(numbers, word_cells, texts)
        group = texts.get("group", "")
        if group.casefold() not in ("", "na", "n/a", "none", "-"):
            self.groups[name] = group


def _count_numeric_roles(labels: Iterable[object]) -> int:
    return sum(role_of(str(label)) in NUMERIC for label in labels)


def frame_inputs(frame: Any) -> Grouped:
    """Read a DataFrame with a row for each input, or with a column for each and rows such as min and max."""
    if frame.index.name == "parameterId":  # as PEtab's own library reads its table
        frame = frame.reset_index()
    elif _count_numeric_roles(frame.index) > _count_numeric_roles(frame.columns):
        frame = frame.T
    headings = [str(label) for label in frame.columns]
    with_blanks = frame.astype(object).where(frame.notna(), "")
    rows = [[str(cell).strip() for cell in row] for row in with_blanks.to_numpy()]
    if "name" not in map(role_of, headings):
        headings.append("name")
        for j, (row, label) in enumerate(zip(rows, frame.index, strict=True)):
            row.append(label if isinstance(label, str) else f"x{j + 1}")

    columns = [[row[n] for row in rows] for n in range(len(headings))]
    roles = roles_of(headings, columns)
    inputs = Grouped()
    for cells in rows:
        try:
            numbers = {role: float(cell) for role, cell in zip(roles, cells, strict=True) if role in NUMERIC and cell}
            inputs.add_row(roles, cells, numbers)
        except ValueError as error:
            raise DistnetError(f"Input {cells[roles.index('name')]!r}: {error}") from None
    return inputs
