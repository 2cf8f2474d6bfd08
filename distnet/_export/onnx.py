"""An ONNX graph of standard operators, in doubles."""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import import_extra
from .._series.lowered import steps
from .._version import __version__
from .description import Portable

_OPSET, _IR_VERSION = 13, 7  # which runtimes since 2020 read
_TERMS_AT_ONCE, _MOST_BLOCKS = 256, 512  # a block's values at all points are in memory together


class _Graph:
    """Each slot is a ``(1, n)`` tensor."""

    def __init__(self, onnx: Any) -> None:
        self._onnx, self.nodes, self.constants = onnx, list[Any](), list[Any]()
        self._known: dict[tuple[Any, ...], str] = {}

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
        name = name or f"t{len(self.nodes)}"
        self.nodes.append(self._onnx.helper.make_node(operator, [*map(self._name, operands)], [name], **attributes))
        return name

    def whole(self, value: str) -> str:
        return self("Cast", value, to=self._onnx.TensorProto.INT64)

    def real(self, value: str) -> str:
        return self("Cast", value, to=self._onnx.TensorProto.DOUBLE)

    def clip(self, value: str, low: float, high: float) -> str:
        return self("Min", self("Max", value, float(low)), float(high))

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
    program, columns = portable.program, graph("Transpose", "x")
    slots = [graph("Gather", columns, [j]) for j in range(program.dim)]
    slots.append(one := graph("Expand", 1.0, graph("Shape", slots[0])))
    is_inside = graph("Greater", one, 0.0)
    for _, step in program.steps:
        if isinstance(step, steps.Require):
            for operator, end in (("GreaterOrEqual", step.low), ("LessOrEqual", step.high)):
                is_inside = graph("And", is_inside, graph(operator, slots[step.source], end))
        slots += graph.step(step, slots, one)
    sums, cells = graph.sums(program, slots, one), []
    for own, loadings, offset in program.outputs:
        if loadings is None or offset is None:
            cells += sums[own]
        else:
            spread = graph("MatMul", loadings.T, graph.stacked(sums[own])) if len(loadings) else graph("Mul", one, 0.0)
            cells.append(graph("Add", spread, offset[:, None]))
    values = graph("Transpose", graph("Where", is_inside, graph.stacked(cells), np.nan))
    graph("Reshape", values, [-1, *portable.shape], name="y")


def check(_: Path) -> None:
    import_extra("onnx", "onnx")


def files(portable: Portable, path: Path) -> dict[Path, bytes]:
    graph = _Graph(onnx := import_extra("onnx", "onnx"))
    _build(graph, portable)
    ends = (
        [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["n", *shape])]
        for name, shape in (("x", [portable.program.dim]), ("y", portable.shape))
    )
    model = onnx.helper.make_model(
        onnx.helper.make_graph(graph.nodes, "surrogate", *ends, graph.constants),
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="distnet",
        producer_version=__version__,
        doc_string="\n".join([*portable.lines(), "  A point outside the domain gives NaN."]),
    )
    facts = {
        "inputs": [own.name for own in portable.inputs],
        "outputs": portable.cells,
        "bounds": [[float(end) if np.isfinite(end) else None for end in own[1:3]] for own in portable.inputs],
        "words": {own.name: own.words for own in portable.inputs if own.words},
        "error": {own.name: own.error if np.isfinite(own.error) else None for own in portable.outputs},
        "notes": portable.notes,
    }
    onnx.helper.set_model_props(model, {key: json.dumps(own, ensure_ascii=False) for key, own in facts.items()})
    return {path: model.SerializeToString()}
