"""What the columns in a table of measurements hold, going by their headings.

For a model with the output ``conc``, and the input ``dose``:

==================================  ====================
``conc``, ``conc_mean``, ``dose``   `VALUES`
``conc [mg/l]``                     the same, with a unit
``conc_2``, ``conc rep 2``          `REPLICATE`
``conc_sd``, ``SD(conc)``, ``sd``   `STANDARD_DEVIATION`
``conc_sem``                        `STANDARD_ERROR`
``run id``, ``comment``             `BOOKKEEPING`
==================================  ====================
"""

import re
from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from ..._problem.outputs import Outputs

_BOOKKEEPING = re.compile(
    r"|id|index|(run|experiment|test|sample|rep|repeat|replicate|repetition|trial|dataset)([ _]?(id|no\.?|number))?"
    r"|no\.?|#|unnamed: \d+|comments?|notes?|remarks?"
)
# Text in brackets that labels no cell, as "[3]" and "[time=3]" do.
_UNIT = re.compile(r"(.+?)\s*[\[(]((?:1/|[^\d\s\])=+-])[^\])=]*)[\])]")
_STANDARD_DEVIATION = r"s\.?d\.?|std|st(d|andard)?[ _.]*dev(iation)?|sigma|\u03c3|noise|err(or)?|unc(ertainty)?|±|\+/-"
_STANDARD_ERROR = r"s\.?e\.?(m\.?)?|st(d|andard)[ _.]*err(or)?"
_RELATIVE_DEVIATION = r"(cv|rsd) ?%|% ?(cv|rsd)"
_MEAN = r"mean|avg|average|obs|observed|meas|measured"
_REPLICATE = r"(?:rep(?:licate|eat)?|r|run|trial|#)?[ _]?(\d+)"
_BETWEEN_WORDS = " _.:-()[]"


class Kind(Enum):
    """What a column holds."""

    VALUES = auto()
    REPLICATE = auto()
    STANDARD_DEVIATION = auto()
    STANDARD_ERROR = auto()
    BOOKKEEPING = auto()
    UNKNOWN = auto()


class Heading(NamedTuple):
    """The meaning of a column's heading."""

    kind: Kind
    name: str = ""  # of the input, axis or output. It is empty for a column such as "sd", which names none
    number: int = 0  # of a replicate
    unit: str = ""

    @property
    def is_noise(self) -> bool:
        return self.kind in (Kind.STANDARD_DEVIATION, Kind.STANDARD_ERROR)


def axis_columns(layout: Outputs) -> list[str]:
    """Return the names under which a table gives the axes of curves and fields."""
    names = [axis for name in layout.arrays for axis in layout.axis_names(name) if axis not in layout.names]
    return [*dict.fromkeys([*names, *(curve.axis for curve in layout.curves.values())])]


def _qualified(qualifier: str, name: str, unit: str) -> Heading | None:
    """Interpret the word that stands beside the output `name` in a heading, or alone if `name` is empty."""
    qualifier = qualifier.strip(_BETWEEN_WORDS)
    if re.fullmatch(_RELATIVE_DEVIATION, qualifier + unit):
        return Heading(Kind.STANDARD_DEVIATION, name, unit="%")
    if qualifier.endswith("%"):
        qualifier = qualifier.removesuffix("%").strip(_BETWEEN_WORDS)
        unit = "%"
    if re.fullmatch(_STANDARD_DEVIATION, qualifier):
        return Heading(Kind.STANDARD_DEVIATION, name, unit=unit)
    if re.fullmatch(_STANDARD_ERROR, qualifier):
        return Heading(Kind.STANDARD_ERROR, name, unit=unit)
    if name and re.fullmatch(_MEAN, qualifier):
        return Heading(Kind.VALUES, name, unit=unit)
    replicate = re.fullmatch(_REPLICATE, qualifier)
    if name and replicate:
        return Heading(Kind.REPLICATE, name, int(replicate[1]), unit)
    return None


def _beside_output(text: str, outputs: Collection[str], unit: str) -> Heading | None:
    """Interpret a heading such as ``conc_sd``, ``SD(conc)`` or ``conc_2``."""
    text = text.casefold()
    for name in sorted(outputs, key=len, reverse=True):
        folded = name.casefold()
        if text.startswith(folded) and not re.match(r"\s*\[\d", text[len(folded) :]):
            heading = _qualified(text[len(folded) :], name, unit)
        else:
            before = re.fullmatch(rf"(\D+)[ _.(\[]{re.escape(folded)}[)\]]?", text)
            heading = _qualified(before[1], name, unit) if before else None
        if heading:
            return heading
    return None


def heading_of(text: str, outputs: Collection[str], others: Collection[str]) -> Heading:
    """Interpret a heading. The `others` are the names of the inputs and the axes."""
    if text in outputs or text in others:
        return Heading(Kind.VALUES, text)

    spellings = [(text.strip(), "")]
    if with_unit := _UNIT.fullmatch(text.strip()):
        spellings.append((with_unit[1], with_unit[2]))
    for bare, unit in spellings:
        alike = [name for name in (*outputs, *others) if name.casefold() == bare.casefold()]
        if bare in alike or len(alike) == 1:
            return Heading(Kind.VALUES, bare if bare in alike else alike[0], unit=unit)
        if heading := _beside_output(bare, outputs, unit) or _qualified(bare.casefold(), "", unit):
            return heading
    return Heading(Kind.BOOKKEEPING if _BOOKKEEPING.fullmatch(text.strip().casefold()) else Kind.UNKNOWN)
