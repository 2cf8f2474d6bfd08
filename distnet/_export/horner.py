"""A program's sums as nested expressions in its factors ``v[n]``, by Horner's scheme."""

import itertools
from collections.abc import Callable, Iterator

from .._series.lowered.steps import Lowered
from .text import c_number

_LONGEST = 1 << 13  # characters; a compiler's time grows faster than an expression


class _Node:
    def __init__(self) -> None:
        self.constant, self.children = 0.0, dict[int, _Node]()

    def child(self, factor: int) -> "_Node":
        return self.children.setdefault(factor, _Node())

    def items(self, as_part: Callable[[str], str]) -> list[str]:
        """Return the expressions whose sum is this node's value."""
        items = [c_number(self.constant)] if self.constant else []
        for factor, child in sorted(self.children.items()):
            items.append(f"{_added(child.items(as_part), as_part)} * v[{factor}]")
        return items


def _added(items: list[str], as_part: Callable[[str], str]) -> str:
    """In halves, so that few additions wait for each other."""
    if len(items) < 2:
        return items[0] if items else "0"
    text = f"({_added(items[: len(items) // 2], as_part)} + {_added(items[len(items) // 2 :], as_part)})"
    return as_part(text) if len(text) > _LONGEST else text


def horner_sums(program: Lowered, as_part: Callable[[str], str]) -> Iterator[str]:
    """``as_part`` sets a long expression aside, and gives what stands for it."""
    products, factors = program.all_products.tolist(), len(program.owners)

    def node_of(root: _Node, slot: int) -> _Node:
        if slot < factors:
            return root if slot == program.dim else root.child(slot)
        factor, rest = products[slot - factors]
        return node_of(root, rest).child(factor)

    for own in itertools.starmap(slice, itertools.pairwise(program.starts.tolist())):
        root = _Node()
        for (factor, rest), value in zip(program.terms[own].tolist(), program.coefficients[own].tolist(), strict=True):
            node_of(root, rest).child(factor).constant += value
        yield _added(root.items(as_part), as_part)
