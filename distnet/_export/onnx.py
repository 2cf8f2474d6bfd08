"""An ONNX graph of standard operators, in doubles."""

import itertools
import json
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .._errors import import_extra
from .._series.link import LARGEST_LOG_ODDS, Link
from .._series.lowered import steps
from .._version import __version__
from .._whole_files import encoded
from .description import Portable

_OPSET = 13  # which runtimes since 2020 read
_IR_VERSION = 7  # the one that came with that set of operators
_TERMS_AT_ONCE = 256  # a block's values at all points are in memory together
_MOST_BLOCKS = 512  # beyond which the blocks grow, so that the graph stays quick to load
_NEUTRAL_OPERANDS = {"Add": 0.0, "Sub": 0.0, "Mul": 1.0, "Div": 1.0}


def _only_looks_neutral(operator: str, operand: object) -> bool:
    """Whether ONNX Runtime would wrongly drop an operation with this operand.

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
    """Each slot is a ``(1, n)`` tensor."""

    def __init__(self, onnx: ModuleType, dim: int) -> None:
        self._onnx = onnx
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._known: dict[tuple[Any, ...], str] = {}
        columns = self("Transpose", "x")
        self.inputs = [self("Gather", columns, [j]) for j in range(dim)]
        self._some_condition = self("Greater", self.inputs[0], 0.0)

    def at_each_point(self, value: float | np.ndarray) -> str:
        """Repeat a number for each point, in a way that depends on ``x``, so that no optimiser sees a constant."""
        return self("Where", self._some_condition, value, value)

    def _name(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        value = np.asarray(value)
        value = value.astype(np.float64 if value.dtype.kind == "f" else np.int64)
        if (key := (value.dtype.kind, value.shape, value.tobytes())) not in self._known:
            self._known[key] = f"c{len(self.constants)}"
            self.constants.append(self._onnx.numpy_helper.from_array(value, self._known[key]))
        return self._known[key]

    def __call__(self, operator: str, *operands: Any, name: str = "", **attributes: Any) -> str:
        names = [
            self.at_each_point(operand) if _only_looks_neutral(operator, operand) else self._name(operand)
            for operand in operands
        ]
        name = name or f"t{len(self.nodes)}"
        self.nodes.append(self._onnx.helper.make_node(operator, names, [name], **attributes))
        return name

    def whole(self, value: str) -> str:
        return self("Cast", value, to=self._onnx.TensorProto.INT64)

    def real(self, value: str) -> str:
        return self("Cast", value, to=self._onnx.TensorProto.DOUBLE)

    def clip(self, value: str, low: float, high: float) -> str:
        return self("Min", self("Max", value, float(low)), float(high))

    def probability(self, link: Link, value: str) -> str:
        """Apply the link of a yes-or-no output. Not every runtime has a Sigmoid in doubles."""
        if link.kind == "clip":
            return self.clip(value, 0.0, 1.0)
        odds_against = self("Exp", self("Neg", self.clip(value, -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)))
        return self("Div", self.at_each_point(1.0), self("Add", odds_against, 1.0))

    def stacked(self, rows: list[str]) -> str:
        return self("Concat", *rows, axis=0)

    def search(self, value: str, edges: np.ndarray, one: str) -> str:
        """By bisection, on edges that are padded to a power of two."""
        rounds, found = len(edges).bit_length(), self("Mul", self.whole(one), 0)
        padded = np.pad(edges, (1, (1 << rounds) - len(edges) - 1), constant_values=np.inf)
        for step in 1 << np.arange(rounds)[::-1]:
            further = self("Add", found, step)
            found = self("Where", self("LessOrEqual", self("Gather", padded, further), value), further, found)
        return self.real(self("Min", found, len(edges)))

    def polynomials(self, t: str, one: str, rows: Any) -> list[str]:
        found = [one]
        for a, b, c in rows:
            own = self("Mul", self("Sub", t, a), found[-1])
            found.append(self("Mul", self("Sub", own, self("Mul", found[-2], b)) if len(found) > 1 else own, c))
        return found

    def piecewise(self, step: steps.Piecewise, t: str, piece: str, one: str) -> list[str]:
        end, side = (self("Gather", column, piece) for column in step.anchors.T)
        root = self("Sqrt", self("Sqrt", self("Max", self("Mul", self("Sub", t, end), side), 0.0)))
        t = self("Where", self("Greater", self("Abs", side), 0.0), root, t)
        rows = [[self("Gather", column, piece) for column in row] for row in step.recurrences.transpose(1, 2, 0)]
        table, flat = self.stacked(self.polynomials(t, one, rows)), self("Reshape", piece, [-1])
        own = (self("Gather", each, flat, axis=1) for each in step.coefficients.transpose(1, 2, 0))
        return [self("ReduceSum", self("Mul", each, table), [0]) for each in own]

    def step(self, step: steps.Step, slots: list[str], one: str) -> list[str]:
        t = slots[step.source]
        match step:
            case steps.Affine():
                return [self("Div", self("Sub", t, float(step.shift)), float(step.divisor))]
            case steps.Clip():
                return [self.clip(t, step.low, step.high)]
            case steps.Logarithm():
                return [self("Log", t)]
            case steps.Fraction():
                return [self("Sub", t, self("Round", t))]
            case steps.Replace():
                return [self("Where", self("Greater", slots[step.other], 0.0), step.value, t)]
            case steps.Combination():
                return [self("MatMul", step.weights[None], self.stacked(slots[step.source :][: len(step.weights)]))]
            case steps.Bisection():
                return [self.search(t, step.edges, one)]
            case steps.Spline():
                piece = self.whole(slots[step.other])
                origin, scale, *powers = (self("Gather", column, piece) for column in step.rows.T)
                t, value = self("Mul", self("Sub", t, origin), scale), powers.pop()
                for each in powers[::-1]:
                    value = self("Add", self("Mul", value, t), each)
                return [value]
            case steps.Polynomials():
                return self.polynomials(t, one, step.recurrence)[1:]
            case steps.Piecewise():
                return self.piecewise(step, t, self.whole(slots[step.other]), one)
            case steps.Signs():
                digits = (self("Mod", self.whole(self("Mul", t, 2.0 ** (n + 1))), 2) for n in range(step.digits))
                return [self("Sub", 1.0, self.real(self("Mul", each, 2))) for each in digits]
        return []

    def sums(self, program: steps.Lowered, slots: list[str], one: str) -> list[str]:
        """A block's products are made from the factors, so that none is kept."""
        table, products, free, found = self.stacked(slots), program.all_products, len(slots), []
        size = max(_TERMS_AT_ONCE, len(program.terms) // _MOST_BLOCKS)
        for mean, (start, stop) in zip(program.means, itertools.pairwise(program.starts), strict=True):
            total = self("Mul", one, 0.0)
            for own in (slice(at, min(at + size, stop)) for at in range(start, stop, size)):
                first, rest = program.terms[own].T.copy()
                value = self("Gather", table, first)
                while (rest != program.dim).any():
                    factors, is_product = rest.copy(), rest >= free
                    factors[is_product], rest[is_product] = products[rest[is_product] - free].T
                    value, rest[~is_product] = self("Mul", value, self("Gather", table, factors)), program.dim
                total = self("Add", total, self("MatMul", program.coefficients[None, own], value))
            found.append(self("Add", total, mean))
        return found


def _build(graph: _Graph, portable: Portable) -> None:
    program = portable.program
    one = graph.at_each_point(1.0)
    slots = [*graph.inputs, one]
    is_inside = graph("Greater", one, 0.0)
    for _, step in program.steps:
        if isinstance(step, steps.Require):
            for operator, end in (("GreaterOrEqual", step.low), ("LessOrEqual", step.high)):
                is_inside = graph("And", is_inside, graph(operator, slots[step.source], end))
        slots += graph.step(step, slots, one)
    sums, cells = graph.sums(program, slots, one), []
    for own, loadings, offset, link in program.outputs:
        if link:
            cells.append(graph.probability(link, sums[own.start]))
        elif loadings is None or offset is None:
            cells += sums[own]
        else:
            spread = graph("MatMul", loadings.T, graph.stacked(sums[own])) if len(loadings) else graph("Mul", one, 0.0)
            cells.append(graph("Add", spread, offset[:, None]))
    values = graph("Transpose", graph("Where", is_inside, graph.stacked(cells), np.nan))
    graph("Reshape", values, [-1, *portable.shape], name="y")


def check(_: Path) -> None:
    import_extra("onnx", "onnx")


def _metadata(portable: Portable) -> dict[str, str]:
    """Return the model's properties, each as JSON. A lone surrogate becomes JSON's own escape for it."""

    def finite(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    facts = {
        "inputs": [variable.name for variable in portable.inputs],
        "outputs": portable.cells,
        "bounds": [[finite(variable.low), finite(variable.high)] for variable in portable.inputs],
        "words": {variable.name: variable.words for variable in portable.inputs if variable.words},
        "error": {output.name: finite(output.error) for output in portable.outputs},
        "notes": portable.notes,
    }
    return {key: encoded(json.dumps(value, ensure_ascii=False)).decode() for key, value in facts.items()}


def files(portable: Portable, path: Path) -> dict[Path, bytes]:
    onnx = import_extra("onnx", "onnx")
    graph = _Graph(onnx, portable.program.dim)
    _build(graph, portable)
    x = onnx.helper.make_tensor_value_info("x", onnx.TensorProto.DOUBLE, ["n", portable.program.dim])
    y = onnx.helper.make_tensor_value_info("y", onnx.TensorProto.DOUBLE, ["n", *portable.shape])
    model = onnx.helper.make_model(
        onnx.helper.make_graph(graph.nodes, "surrogate", [x], [y], graph.constants),
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="distnet",
        producer_version=__version__,
        doc_string="\n".join([*portable.lines(), "  A point outside the domain gives NaN."]),
    )
    onnx.helper.set_model_props(model, _metadata(portable))
    return {path: model.SerializeToString()}
