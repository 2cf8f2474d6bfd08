"""Export a surrogate as an ONNX graph of standard operators, in double precision.

The graph maps ``x``, of shape ``(n, inputs)``, to ``y``. Each slot of the program becomes a ``(1, n)`` tensor, and the
code here refers to a tensor by its name. A point outside the domain gives NaN.

The program is a list of steps on numbered floats, its *slots*, followed by sums of their products.
"""

import itertools
import json
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import import_extra
from .._series.link import LARGEST_LOG_ODDS, Link
from .._series.lowered import steps
from .._version import __version__
from .._whole_files import encoded
from .description import LoweredSurrogate

if TYPE_CHECKING:
    from onnx import NodeProto, TensorProto

_OPSET = 13  # the version of the operator set, which runtimes since 2020 read
_IR_VERSION = 7  # the version of the file format that came with that operator set
_TERMS_AT_ONCE = 256  # terms in a block, whose values at all points are in memory together
_MOST_BLOCKS = 512  # beyond this number the blocks grow, so that the graph stays quick to load
_NEUTRAL_OPERANDS = {"Add": 0.0, "Sub": 0.0, "Mul": 1.0, "Div": 1.0}

Operand = str | ArrayLike  # the name of a tensor, or a constant


def _only_looks_neutral(operator: str, operand: Operand) -> bool:
    """Tell whether ONNX Runtime would wrongly drop an operation with this operand.

    Its optimiser removes ``+ 0``, ``- 0``, ``* 1`` and ``/ 1``, but rounds a constant to single precision before it
    compares. So it also removes ``+ 1e-47`` and ``/ 1.00000001``.
    """
    if operator not in _NEUTRAL_OPERANDS or isinstance(operand, str):
        return False
    values = np.asarray(operand)
    with np.errstate(over="ignore", under="ignore"):
        rounded = values.astype(np.float32)
    return values.size == 1 and values.item() != rounded.item() == _NEUTRAL_OPERANDS[operator]


class _Graph:
    """A growing ONNX graph. Every method that adds nodes returns the name of the resulting tensor."""

    def __init__(self, onnx: ModuleType, dim: int) -> None:
        self._onnx = onnx
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self._constant_names: dict[tuple[str, tuple[int, ...], bytes], str] = {}  # by type, shape and content
        columns = self.node("Transpose", "x")
        self.inputs = [self.node("Gather", columns, [j]) for j in range(dim)]
        self._some_condition = self.node("Greater", self.inputs[0], 0.0)
        self.one = self.at_each_point(1.0)

    def node(self, operator: str, *operands: Operand, name: str = "", **attributes: Any) -> str:
        """Add a node that applies an ONNX operator."""
        operand_names = [
            self.at_each_point(operand) if _only_looks_neutral(operator, operand) else self._name(operand)
            for operand in operands
        ]
        name = name or f"t{len(self.nodes)}"
        self.nodes.append(self._onnx.helper.make_node(operator, operand_names, [name], **attributes))
        return name

    def _name(self, operand: Operand) -> str:
        """Return the name of an operand's tensor. A constant is stored on its first use."""
        if isinstance(operand, str):
            return operand
        values = np.asarray(operand)
        values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
        key = (values.dtype.kind, values.shape, values.tobytes())
        if key not in self._constant_names:
            self._constant_names[key] = f"c{len(self.constants)}"
            self.constants.append(self._onnx.numpy_helper.from_array(values, self._constant_names[key]))
        return self._constant_names[key]

    def at_each_point(self, value: Operand) -> str:
        """Repeat a number for each point, in a way that depends on ``x``, so that no optimiser sees a constant."""
        return self.node("Where", self._some_condition, value, value)

    def as_integer(self, value: str) -> str:
        return self.node("Cast", value, to=self._onnx.TensorProto.INT64)

    def as_double(self, value: str) -> str:
        return self.node("Cast", value, to=self._onnx.TensorProto.DOUBLE)

    def clip(self, value: str, low: float, high: float) -> str:
        return self.node("Min", self.node("Max", value, float(low)), float(high))

    def stacked(self, rows: list[str]) -> str:
        return self.node("Concat", *rows, axis=0)

    def table_row(self, table: np.ndarray, index: str) -> list[str]:
        """Look up a row of a constant table for each point. The result has a tensor for each column."""
        return [self.node("Gather", column, index) for column in table.T]


def _probability(graph: _Graph, link: Link, value: str) -> str:
    """Apply the link of a yes-or-no output. Not every runtime has a Sigmoid in doubles."""
    if link.kind == "clip":
        return graph.clip(value, 0.0, 1.0)
    log_odds = graph.clip(value, -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
    odds_against = graph.node("Exp", graph.node("Neg", log_odds))
    return graph.node("Div", graph.at_each_point(1.0), graph.node("Add", odds_against, 1.0))


def _count_edges(graph: _Graph, value: str, edges: np.ndarray) -> str:
    """Count the sorted edges that are at most the value, by a binary search on edges padded to a power of two."""
    rounds = len(edges).bit_length()
    padded = np.pad(edges, (1, (1 << rounds) - len(edges) - 1), constant_values=np.inf)
    count = graph.node("Mul", graph.as_integer(graph.one), 0)
    for stride in 1 << np.arange(rounds)[::-1]:
        candidate = graph.node("Add", count, stride)
        is_reached = graph.node("LessOrEqual", graph.node("Gather", padded, candidate), value)
        count = graph.node("Where", is_reached, candidate, count)
    return graph.as_double(graph.node("Min", count, len(edges)))


def _polynomials(graph: _Graph, t: str, recurrence: Iterable[Iterable[Operand]]) -> list[str]:
    """Evaluate polynomials from degree 0 on, by the three-term recurrence ``p_n = ((t - a) p_{n-1} - b p_{n-2}) c``."""
    polynomials = [graph.one]
    for a, b, c in recurrence:
        unscaled = graph.node("Mul", graph.node("Sub", t, a), polynomials[-1])
        if len(polynomials) > 1:
            unscaled = graph.node("Sub", unscaled, graph.node("Mul", polynomials[-2], b))
        polynomials.append(graph.node("Mul", unscaled, c))
    return polynomials


def _spline(graph: _Graph, step: steps.Spline, t: str, piece: str) -> str:
    """Evaluate the polynomial of each point's piece, by Horner's scheme."""
    origin, scale, *coefficients = graph.table_row(step.rows, piece)
    local = graph.node("Mul", graph.node("Sub", t, origin), scale)
    value = coefficients.pop()
    for coefficient in reversed(coefficients):
        value = graph.node("Add", graph.node("Mul", value, local), coefficient)
    return value


def _piecewise(graph: _Graph, step: steps.Piecewise, t: str, piece: str) -> list[str]:
    """Evaluate learned functions, each a combination of the polynomials of a point's piece.

    On a piece with an anchor, the polynomials are in the fourth root of the distance from that anchor.
    """
    anchor, side = graph.table_row(step.anchors, piece)  # the side is 0 if the piece has no anchor
    distance = graph.node("Max", graph.node("Mul", graph.node("Sub", t, anchor), side), 0.0)
    fourth_root = graph.node("Sqrt", graph.node("Sqrt", distance))
    has_anchor = graph.node("Greater", graph.node("Abs", side), 0.0)
    variable = graph.node("Where", has_anchor, fourth_root, t)

    recurrence = [graph.table_row(table, piece) for table in step.recurrences.swapaxes(0, 1)]
    polynomials = graph.stacked(_polynomials(graph, variable, recurrence))  # (degree + 1, n)
    flat_piece = graph.node("Reshape", piece, [-1])
    functions = []
    for table in step.coefficients.transpose(1, 2, 0):  # (degree + 1, pieces)
        coefficients = graph.node("Gather", table, flat_piece, axis=1)
        functions.append(graph.node("ReduceSum", graph.node("Mul", coefficients, polynomials), [0]))
    return functions


def _signs(graph: _Graph, t: str, digits: int) -> list[str]:
    """Return ``1 - 2 d`` for each leading binary digit ``d`` of ``t``. These are the Rademacher functions."""
    signs = []
    for position in range(1, digits + 1):
        shifted = graph.as_integer(graph.node("Mul", t, 2.0**position))
        digit = graph.node("Mod", shifted, 2)
        signs.append(graph.node("Sub", 1.0, graph.as_double(graph.node("Mul", digit, 2))))
    return signs


def _step(graph: _Graph, step: steps.Step, slots: list[str]) -> list[str]:
    """Add one step of the program, and return the slots that it fills."""
    t = slots[step.source]
    match step:
        case steps.Affine():
            return [graph.node("Div", graph.node("Sub", t, float(step.shift)), float(step.divisor))]
        case steps.Clip():
            return [graph.clip(t, step.low, step.high)]
        case steps.Logarithm():
            return [graph.node("Log", t)]
        case steps.Fraction():
            return [graph.node("Sub", t, graph.node("Round", t))]
        case steps.Replace():
            return [graph.node("Where", graph.node("Greater", slots[step.other], 0.0), step.value, t)]
        case steps.Combination():
            sources = graph.stacked(slots[step.source : step.source + len(step.weights)])
            return [graph.node("MatMul", step.weights[None], sources)]
        case steps.Bisection():
            return [_count_edges(graph, t, step.edges)]
        case steps.Spline():
            return [_spline(graph, step, t, graph.as_integer(slots[step.other]))]
        case steps.Polynomials():
            return _polynomials(graph, t, step.recurrence)[1:]
        case steps.Piecewise():
            return _piecewise(graph, step, t, graph.as_integer(slots[step.other]))
        case steps.Signs():
            return _signs(graph, t, step.digits)
    return []


def _sums(graph: _Graph, program: steps.Lowered, slots: list[str]) -> list[str]:
    """Add up the terms of each sum, in blocks.

    Every block multiplies its terms out from the factors. So the program's products, which would take memory for all
    points at once, are never kept.
    """
    factors = graph.stacked(slots)
    products = program.all_products
    slot_of_one = program.dim

    def multiplied_out(terms: np.ndarray) -> str:
        """Return the ``(terms, n)`` values of terms without their coefficients, taking one factor of each a round."""
        first, remaining = terms.T.copy()
        values = graph.node("Gather", factors, first)
        while (remaining != slot_of_one).any():
            is_product = remaining >= len(slots)
            next_factors = remaining.copy()
            next_factors[is_product], remaining[is_product] = products[remaining[is_product] - len(slots)].T
            remaining[~is_product] = slot_of_one
            values = graph.node("Mul", values, graph.node("Gather", factors, next_factors))
        return values

    block_size = max(_TERMS_AT_ONCE, len(program.terms) // _MOST_BLOCKS)
    sums = []
    for mean, (start, stop) in zip(program.means, itertools.pairwise(program.starts), strict=True):
        total = graph.node("Mul", graph.one, 0.0)
        for block_start in range(start, stop, block_size):
            block = slice(block_start, min(block_start + block_size, stop))
            values = multiplied_out(program.terms[block])
            total = graph.node("Add", total, graph.node("MatMul", program.coefficients[None, block], values))
        sums.append(graph.node("Add", total, mean))
    return sums


def _output(graph: _Graph, output: steps.Cells, sums: list[str]) -> list[str]:
    """Return the rows of one output's cells, from the sums that belong to it."""
    if output.link:
        return [_probability(graph, output.link, sums[0])]
    if output.loadings is None or output.offset is None:
        return sums
    if len(output.loadings):
        variation = graph.node("MatMul", output.loadings.T, graph.stacked(sums))
    else:
        variation = graph.node("Mul", graph.one, 0.0)
    return [graph.node("Add", variation, output.offset[:, None])]


def _build(graph: _Graph, surrogate: LoweredSurrogate) -> None:
    """Add the whole program, up to the result ``y``."""
    program = surrogate.program
    slots = [*graph.inputs, graph.one]
    is_inside = graph.node("Greater", graph.one, 0.0)
    for _, step in program.steps:
        if isinstance(step, steps.Require):
            is_inside = graph.node("And", is_inside, graph.node("GreaterOrEqual", slots[step.source], step.low))
            is_inside = graph.node("And", is_inside, graph.node("LessOrEqual", slots[step.source], step.high))
        slots += _step(graph, step, slots)
    sums = _sums(graph, program, slots)
    cells = []
    for output in program.outputs:
        cells += _output(graph, output, sums[output.sums])
    values = graph.node("Transpose", graph.node("Where", is_inside, graph.stacked(cells), np.nan))
    graph.node("Reshape", values, [-1, *surrogate.shape], name="y")


def check(_: Path) -> None:
    """Refuse the export if the package onnx is missing."""
    import_extra("onnx", "onnx")


def _metadata(surrogate: LoweredSurrogate) -> dict[str, str]:
    """Return the model's properties, each as JSON. A lone surrogate becomes JSON's own escape for it."""

    def finite(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    facts = {
        "inputs": [variable.name for variable in surrogate.inputs],
        "outputs": surrogate.cells,
        "bounds": [[finite(variable.low), finite(variable.high)] for variable in surrogate.inputs],
        "words": {variable.name: variable.categories for variable in surrogate.inputs if variable.categories},
        "error": {output.name: finite(output.error) for output in surrogate.outputs},
        "notes": surrogate.notes,
    }
    return {key: encoded(json.dumps(value, ensure_ascii=False)).decode() for key, value in facts.items()}


def files(surrogate: LoweredSurrogate, path: Path) -> dict[Path, bytes]:
    """Return the content of the ONNX file."""
    onnx = import_extra("onnx", "onnx")
    graph = _Graph(onnx, surrogate.program.dim)
    _build(graph, surrogate)
    x = onnx.helper.make_tensor_value_info("x", onnx.TensorProto.DOUBLE, ["n", surrogate.program.dim])
    y = onnx.helper.make_tensor_value_info("y", onnx.TensorProto.DOUBLE, ["n", *surrogate.shape])
    model = onnx.helper.make_model(
        onnx.helper.make_graph(graph.nodes, "surrogate", [x], [y], graph.constants),
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="distnet",
        producer_version=__version__,
        doc_string="\n".join([*surrogate.lines(), "  A point outside the domain gives NaN."]),
    )
    onnx.helper.set_model_props(model, _metadata(surrogate))
    return {path: model.SerializeToString()}
