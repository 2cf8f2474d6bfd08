"""Write a program's sums as nested C expressions in its factors ``v[n]``, by a multivariate Horner scheme.

The terms go into a prefix tree of their factors, so that a factor which several terms share is multiplied in once.
For example, ``2 v[3] + 5 v[3] v[4]`` becomes ``(2.0 + 5.0 * v[4]) * v[3]``.

``v[n]`` is the program's n-th *slot*, which holds one function of one input or direction.
"""

import itertools
from collections.abc import Callable, Iterator

from .._series.lowered.steps import Lowered
from .text import c_number

_LONGEST_EXPRESSION = 1 << 13  # characters; the time to compile an expression grows faster than its length

# Moves an expression into a function of its own, and returns the call that replaces it.
Extract = Callable[[str], str]


class _Node:
    """A node of the prefix tree. Its value is its constant, plus each child's value times that child's factor."""

    def __init__(self) -> None:
        self.constant = 0.0
        self.children: dict[int, _Node] = {}  # by the factor's slot

    def child(self, factor: int) -> "_Node":
        """Return the child for a factor, and create it if it is new."""
        return self.children.setdefault(factor, _Node())

    def expression(self, extract: Extract) -> str:
        """Return the C expression for this node's value."""
        summands = [c_number(self.constant)] if self.constant else []
        for factor, child in sorted(self.children.items()):
            summands.append(f"{child.expression(extract)} * v[{factor}]")
        return _pairwise_sum(summands, extract)


def _pairwise_sum(summands: list[str], extract: Extract) -> str:
    """Add expressions in a balanced tree, so that few additions have to wait for each other."""
    if len(summands) < 2:
        return summands[0] if summands else "0"
    half = len(summands) // 2
    text = f"({_pairwise_sum(summands[:half], extract)} + {_pairwise_sum(summands[half:], extract)})"
    return extract(text) if len(text) > _LONGEST_EXPRESSION else text


def horner_sums(program: Lowered, extract: Extract) -> Iterator[str]:
    """Yield an expression for each sum, without its mean. Parts that grow too long are passed to ``extract``."""
    products = program.all_products.tolist()
    factor_count = len(program.owners)
    slot_of_one = program.dim

    def node_of(root: _Node, slot: int) -> _Node:
        """Return the node whose path from the root multiplies to the value of a slot."""
        if slot < factor_count:
            return root if slot == slot_of_one else root.child(slot)
        factor, rest = products[slot - factor_count]
        return node_of(root, rest).child(factor)

    for start, stop in itertools.pairwise(program.starts.tolist()):
        root = _Node()
        terms = program.terms[start:stop].tolist()
        coefficients = program.coefficients[start:stop].tolist()
        for (factor, rest), coefficient in zip(terms, coefficients, strict=True):
            node_of(root, rest).child(factor).constant += coefficient
        yield root.expression(extract)
