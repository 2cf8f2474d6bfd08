"""Export a surrogate as an Excel workbook with input cells and live formulas.

This module lays out the front sheet and writes the file. The sheets that do the calculation come from `formulas`.
"""

import io
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._errors import DistnetError, import_extra
from .._series.link import LARGEST_LOG_ODDS, Link
from .._series.lowered.steps import Cells, Signs
from .description import InputFacts, LoweredSurrogate, distinct, printable
from .formulas import Formula, Formulas, Row, column_name

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_MOST_CELLS = 1_000_000  # more make a workbook slow to open and to calculate
_MOST_DIGITS = 45  # binary digits of an input, which stay clear of the 15 decimal digits that a spreadsheet keeps
_LONGEST_TEXT = 32_767  # characters, which is Excel's limit for a cell
_LONGEST_NAME = 250  # characters, which leaves room for underscores below Excel's limit of 255
_ALTERNATIVES = "A .c, .py, .fmu or .onnx file can hold it, and a tolerance drops terms."
_FIRST_INPUT_ROW = 4  # after the title, an empty row and the headings
_INPUT_COLOUR = "FFF2CC"  # pale yellow, for the cells that the user fills in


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


def _shown_categories(variable: InputFacts) -> list[str]:
    """Return an input's categories as cells show them. Two that look alike once escaped are set apart."""
    return distinct([printable(category) for category in variable.categories])


def _refuse_too_large(surrogate: LoweredSurrogate) -> None:
    """Refuse a program that needs too many cells, by a rough count, or more digits than a spreadsheet has."""
    program = surrogate.program
    tables = [field for _, step in program.steps for field in step if isinstance(field, np.ndarray)]
    table_entries = sum({table.tobytes(): table.size for table in tables}.values())  # equal ones are written once
    cells = 2 * len(program.terms) + len(program.all_products) + 4 * len(program.owners) + 3 * table_entries
    cells += sum(output.size * (4 + len(program.means[output.sums])) for output in program.outputs)
    if cells > _MOST_CELLS:
        raise DistnetError(
            f"A workbook may have {_MOST_CELLS:,} cells, and this one needs about {cells:,}. {_ALTERNATIVES}"
        )
    for _, step in program.steps:
        if isinstance(step, Signs) and step.digits > _MOST_DIGITS:
            name = surrogate.inputs[program.owners[step.source]].name
            raise DistnetError(f"This Walsh series needs more digits of {name!r} than a workbook has. {_ALTERNATIVES}")


def _probability(link: Link, cell: str) -> str:
    """Return the formula that applies the link of a yes-or-no output to a cell."""
    if link.kind == "clip":
        return f"MIN(MAX({cell},0),1)"
    return f"1/(1+EXP(-MIN(MAX({cell},-{LARGEST_LOG_ODDS:g}),{LARGEST_LOG_ODDS:g})))"


class _FrontSheet:
    """The sheet Surrogate, where the user types the inputs and reads the outputs. Their values are in column B."""

    def __init__(self, surrogate: LoweredSurrogate) -> None:
        self.formulas = Formulas(len(surrogate.inputs))
        self.rows: list[Row] = [[surrogate.title]]
        self.heading_rows: list[int] = []  # counted from 1
        self.drop_downs: dict[str, str] = {}  # by a categorical input's cell, the range that lists its categories
        self.defined_names: dict[str, str] = {}  # by name, the cells of an input or output
        names = [variable.name for variable in surrogate.inputs] + [output.name for output in surrogate.outputs]
        self._unused_names = iter(distinct([*map(_defined_name, names)], str.casefold))

        input_formulas = [self._input_formula(j, variable) for j, variable in enumerate(surrogate.inputs)]
        sums = self.formulas.sums(surrogate.program, input_formulas)
        all_inside = self._add_inputs(surrogate.inputs)
        self._add_outputs(surrogate, sums, all_inside)
        self._add_heading("notes")
        self.rows += [[note] for note in surrogate.notes]

    def _add_heading(self, *titles: str) -> None:
        self.rows += [[], titles]
        self.heading_rows.append(len(self.rows))

    def _input_formula(self, j: int, variable: InputFacts) -> str:
        """Return the formula that reads an input as a number. A category gives its index, or -1 if it is unknown."""
        address = f"B{_FIRST_INPUT_ROW + j}"
        cell = f"Surrogate!{address}"
        if not variable.categories:
            return f"IF(ISNUMBER({cell}),{cell},NA())"
        categories = self.formulas.table([[category] for category in _shown_categories(variable)])
        numbers = self.formulas.table([[index + 1] for index in range(len(variable.categories))])
        self.drop_downs[address] = categories
        return f"SUMPRODUCT(EXACT({cell},{categories})*{numbers})-1"

    def _define_name(self, count: int) -> str:
        """Give the next unused name to the values of the ``count`` rows that come next, and return that name."""
        name = next(self._unused_names)
        first_row = len(self.rows) + 1
        cells = f"Surrogate!$B${first_row}"
        if count > 1:
            cells += f":$B${first_row + count - 1}"
        self.defined_names[name] = cells
        return name

    def _add_inputs(self, inputs: list[InputFacts]) -> str:
        """Add a row for each input, and return the cell that tells whether all are in range."""
        self._add_heading("input", "value", "state", "name", "low", "high", "law")
        for variable, checks in zip(inputs, self.formulas.checks, strict=True):
            state = Formula(f'IF(AND({",".join(checks)}),"ok","out of range")')
            name = self._define_name(1)
            if variable.categories:
                category = _shown_categories(variable)[int(variable.median)]
                self.rows.append([variable.name, category, state, name, None, None, "a word"])
            else:
                bounds = [bound if math.isfinite(bound) else None for bound in (variable.low, variable.high)]
                self.rows.append([variable.name, variable.median, state, name, *bounds, variable.description])
        states = f"Surrogate!$C${_FIRST_INPUT_ROW}:$C${len(self.rows)}"
        return "Steps!" + self.formulas.add(f'COUNTIF({states},"ok")={len(inputs)}')

    def _cell_formulas(self, output: Cells, sums: list[str]) -> list[str]:
        """Return a formula for each cell of an output, from the sums that belong to it."""
        if output.loadings is None or output.offset is None:
            return [_probability(output.link, sums[0])] if output.link else sums
        weights = self.formulas.table([[1.0, *map(Formula, sums)]])
        formulas = []
        for offset, loadings in zip(output.offset.tolist(), output.loadings.T.tolist(), strict=True):
            if math.isnan(offset):  # a masked cell
                formulas.append("NA()")
            else:
                formulas.append(f"SUMPRODUCT({self.formulas.table([[offset, *loadings]])},{weights})")
        return formulas

    def _add_outputs(self, surrogate: LoweredSurrogate, sums: list[str], all_inside: str) -> None:
        """Add a row for each cell of each output. Only an output's first row has its name and its error."""
        self._add_heading("output", "value", "state", "name", "error", "over std", "about")
        state = Formula(f'IF({all_inside},"ok","out of range")')
        for output, cells in zip(surrogate.outputs, surrogate.program.outputs, strict=True):
            details: Row = [self._define_name(output.size), output.error, output.error_over_std, output.description]
            formulas = self._cell_formulas(cells, sums[cells.sums])
            for name, formula in zip(surrogate.cells[output.first_cell :], formulas, strict=False):
                self.rows.append([name, Formula(f"IF({all_inside},{formula},NA())"), state, *details])
                details = []


def _fill(sheet: "Worksheet", rows: list[Row], *, is_calculation: bool) -> None:
    """Write rows into a sheet.

    No cell can hold NaN or an infinity. On the front sheet such a cell stays empty. In a calculation it gets #N/A,
    since a formula would read an empty cell as 0.
    """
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
    """Refuse the export if the package openpyxl is missing."""
    import_extra("openpyxl", "xlsx")


def files(surrogate: LoweredSurrogate, path: Path) -> dict[Path, bytes]:
    """Return the content of the workbook."""
    _refuse_too_large(surrogate)
    openpyxl = import_extra("openpyxl", "xlsx")
    front = _FrontSheet(surrogate)
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Surrogate"
    _fill(sheet, front.rows, is_calculation=False)
    for title, rows in front.formulas.sheets.items():
        _fill(book.create_sheet(title), rows, is_calculation=True)
    for name, cells in front.defined_names.items():
        book.defined_names[name] = openpyxl.workbook.defined_name.DefinedName(name, attr_text=cells)
    for address, categories in front.drop_downs.items():
        sheet.add_data_validation(openpyxl.worksheet.datavalidation.DataValidation("list", categories, sqref=address))

    for row in front.heading_rows:
        for cell in sheet[row]:
            cell.font = openpyxl.styles.Font(bold=True)
    for row in range(_FIRST_INPUT_ROW, _FIRST_INPUT_ROW + len(surrogate.inputs)):
        sheet.cell(row, 2).fill = openpyxl.styles.PatternFill("solid", fgColor=_INPUT_COLOUR)
    for column in range(6):
        sheet.column_dimensions[column_name(column)].width = 24 if column == 0 else 14

    book.calculation.fullCalcOnLoad = True  # the file holds formulas, but none of their values
    stream = io.BytesIO()
    book.save(stream)
    return {path: stream.getvalue()}
