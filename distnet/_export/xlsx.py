"""A workbook with input cells and live formulas."""

import io
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import DistnetError, import_extra
from .._series.link import LARGEST_LOG_ODDS, Link
from .._series.lowered.steps import Signs
from .description import Portable, distinct, printable
from .formulas import Formula, Formulas, column_name

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_MOST_CELLS = 1_000_000  # more make a workbook slow to open and to calculate
_MOST_DIGITS = 45  # binary ones, which stay clear of the 15 decimal digits that a spreadsheet keeps
_LONGEST_TEXT = 32_767  # characters, which is Excel's limit for a cell
_LONGEST_NAME = 250  # characters, which leaves room for underscores below Excel's limit of 255
_OTHERS = "A .c, .py, .fmu or .onnx file can hold it, and a tolerance drops terms."
_FIRST_INPUT = 4  # its row


def _defined_name(name: str) -> str:
    """Return the nearest name that Excel accepts.

    A name may not be an address such as x1, which an underscore at its end mends. It may not even begin like an R1C1
    reference, as R1_ohm does, or with a digit or a dot. Those get an underscore in front.
    """
    name = "".join(letter if letter.isalpha() or letter in "0123456789." else "_" for letter in name[:_LONGEST_NAME])
    if re.match(r"[\d.]|(r|c|rc)\d", name, re.IGNORECASE):
        return f"_{name}"
    if re.fullmatch(r"[a-z]{1,3}\d+|r|c|rc|true|false|_xl.*", name, re.IGNORECASE):
        return f"{name}_"
    return name


def _shown_words(words: tuple[str, ...]) -> list[str]:
    """Return an input's categories as cells show them. Two that look alike once escaped are set apart."""
    return distinct([printable(word) for word in words])


def _refuse_too_large(portable: Portable) -> None:
    program = portable.program
    tables = sum(getattr(each, "size", 0) for _, step in program.steps for each in step)
    cells = 2 * len(program.terms) + len(program.all_products) + 4 * len(program.owners) + 3 * tables
    cells += sum(own.size * (4 + len(program.means[own.own])) for own in program.outputs)
    if cells > _MOST_CELLS:
        raise DistnetError(f"A workbook may have {_MOST_CELLS:,} cells, and this one needs about {cells:,}. {_OTHERS}")
    for _, step in program.steps:
        if isinstance(step, Signs) and step.digits > _MOST_DIGITS:
            name = portable.inputs[program.owners[step.source]].name
            raise DistnetError(f"This Walsh series needs more digits of {name!r} than a workbook has. {_OTHERS}")


def _probability(link: Link, cell: str) -> str:
    """Return the formula that applies the link of a yes-or-no output to a cell."""
    if link.kind == "clip":
        return f"MIN(MAX({cell},0),1)"
    return f"1/(1+EXP(-MIN(MAX({cell},-{LARGEST_LOG_ODDS:g}),{LARGEST_LOG_ODDS:g})))"


class _Front:
    """The sheet that people use."""

    def __init__(self, portable: Portable) -> None:
        self.formulas, self.lists = Formulas(len(portable.inputs)), dict[str, str]()
        names = [own.name for own in portable.inputs] + [own.name for own in portable.outputs]
        self._names, self.defined = iter(distinct([*map(_defined_name, names)], str.casefold)), dict[str, str]()
        self.rows: list[list[Any]] = [[portable.title], [], ["input", "value", "state", "name", "low", "high", "law"]]
        self.headings = [len(self.rows)]
        sums = self.formulas.sums(portable.program, [self._read(j, own.words) for j, own in enumerate(portable.inputs)])
        for own, checks in zip(portable.inputs, self.formulas.checks, strict=True):
            ends = [end if math.isfinite(end) and not own.words else None for end in (own.low, own.high)]
            state = Formula(f'IF(AND({",".join(checks)}),"ok","out of range")')
            value = _shown_words(own.words)[int(own.usual)] if own.words else own.usual
            self.rows.append([own.name, value, state, self._define(1), *ends, "a word" if own.words else own.law])
        states = f"Surrogate!$C${_FIRST_INPUT}:$C${len(self.rows)}"
        self._is_inside = "Steps!" + self.formulas.add(f'COUNTIF({states},"ok")={len(portable.inputs)}')
        self._heading("output", "value", "state", "name", "error", "over std", "about")
        self._outputs(portable, sums)
        self._heading("notes")
        self.rows += [[note] for note in portable.notes]

    def _heading(self, *cells: str) -> None:
        self.rows += [[], list(cells)]
        self.headings.append(len(self.rows))

    def _read(self, j: int, words: tuple[str, ...]) -> str:
        cell = f"Surrogate!B{_FIRST_INPUT + j}"
        if not words:
            return f"IF(ISNUMBER({cell}),{cell},NA())"
        listed = self.formulas.table([[word] for word in _shown_words(words)])
        self.lists[f"B{_FIRST_INPUT + j}"] = listed
        return f"SUMPRODUCT(EXACT({cell},{listed})*{self.formulas.table([[n + 1] for n in range(len(words))])})-1"

    def _define(self, count: int) -> str:
        """For the values of the next rows."""
        name, row = next(self._names), len(self.rows) + 1
        self.defined[name] = f"Surrogate!$B${row}" + f":$B${row + count - 1}" * (count > 1)
        return name

    def _outputs(self, portable: Portable, sums: list[str]) -> None:
        state = Formula(f'IF({self._is_inside},"ok","out of range")')
        for facts, (own, loadings, offset, link) in zip(portable.outputs, portable.program.outputs, strict=True):
            values = [_probability(link, sums[own.start])] if link else sums[own]
            if loadings is not None and offset is not None:
                weights, values = self.formulas.table([[1.0, *map(Formula, sums[own])]]), []
                for first, rest in zip(offset.tolist(), loadings.T.tolist(), strict=True):
                    is_masked = math.isnan(first)
                    values.append(
                        "NA()" if is_masked else f"SUMPRODUCT({self.formulas.table([[first, *rest]])},{weights})"
                    )
            about = [state, self._define(facts.size), facts.error, facts.error_over_std, facts.in_words]
            for name, value in zip(portable.cells[facts.first :], values, strict=False):
                self.rows.append([name, Formula(f"IF({self._is_inside},{value},NA())"), *about])
                about = [state]


def _fill(sheet: "Worksheet", rows: list[list[Any]], *, is_calculation: bool) -> None:
    """Write the rows. No cell can hold NaN or an infinity, and a formula would read an empty one as 0."""
    for row, values in enumerate(rows, 1):
        for column, value in enumerate(values, 1):
            if value is None:
                continue
            if isinstance(value, Formula):
                sheet.cell(row, column, f"={value}")
            elif isinstance(value, str):
                sheet.cell(row, column, printable(value)[:_LONGEST_TEXT]).data_type = "s"
            elif math.isfinite(value):  # as text, since openpyxl would write 16 digits
                sheet.cell(row, column, repr(float(value))).data_type = "n"
            elif is_calculation:
                sheet.cell(row, column, "=NA()")


def check(_: Path) -> None:
    import_extra("openpyxl", "xlsx")


def files(portable: Portable, path: Path) -> dict[Path, bytes]:
    _refuse_too_large(portable)
    openpyxl, front = import_extra("openpyxl", "xlsx"), _Front(portable)
    book = openpyxl.Workbook()
    sheet, sheet.title = book.active, "Surrogate"
    _fill(sheet, front.rows, is_calculation=False)
    for title, rows in front.formulas.sheets.items():
        _fill(book.create_sheet(title), rows, is_calculation=True)
    for name, cells in front.defined.items():
        book.defined_names[name] = openpyxl.workbook.defined_name.DefinedName(name, attr_text=cells)
    for cell, words in front.lists.items():
        sheet.add_data_validation(openpyxl.worksheet.datavalidation.DataValidation("list", words, sqref=cell))
    for cell in (cell for row in front.headings for cell in sheet[row]):
        cell.font = openpyxl.styles.Font(bold=True)
    for row in range(_FIRST_INPUT, _FIRST_INPUT + len(portable.inputs)):
        sheet.cell(row, 2).fill = openpyxl.styles.PatternFill("solid", fgColor="FFF2CC")
    for column in range(6):
        sheet.column_dimensions[column_name(column)].width = 24 if column == 0 else 14
    book.calculation.fullCalcOnLoad = True
    book.save(content := io.BytesIO())
    return {path: content.getvalue()}
