"""Values and first derivatives of stratified expressions, for every cell and a batch of points."""

from collections.abc import Mapping, Sequence
from functools import reduce
from math import prod

import numpy as np

from compartments.language import functions
from compartments.language.evaluate import evaluate
from compartments.language.functions import Expr
from compartments.support.arrays import Floats
from compartments.symbolic.forward import KINKS, ForwardMode, across_kink
from compartments.symbolic.stratified import MustWriteOut
from compartments.symbolic.stratified.cells import Booleans, Cells, Over
from compartments.symbolic.stratified.slopes import NONE, Slopes
from compartments.symbolic.tangent import on_placeholders

Pair = tuple[Floats, Slopes]  # a value by cell and member, and its slopes by cell and element


class StratifiedTangent(ForwardMode[Pair]):
    """`values` are by cell and member, and `state` is by element and member.

    What 0 times infinity comes to depends on the order of the factors. So if it is `strict`, a part
    that is not finite is left to the diagram written out.
    """

    def __init__(
        self,
        cells: Cells,
        values: Mapping[str, Floats],
        state: Floats,
        variables: Booleans,
        *,
        strict: bool = True,
    ) -> None:
        super().__init__({**values, **{name: state[span] for name, span in cells.spans.items()}})
        self._cells, self._variables, self._strict = cells, variables, strict

    def over(self, node: Expr, over: Over) -> Pair:
        """In each cell of these axes, which include its own."""
        (value, slopes), own = self(node), self._cells.over(node)
        if own == over:
            return value, slopes
        if len(slopes.rows):
            slopes = slopes.mapped(self._cells.spread(own, over))
        if len(value) == 1:
            return np.broadcast_to(value, (self._cells.count(over), value.shape[1])), slopes
        return value[self._cells.within(over, own)], slopes

    def _compute(self, node: Expr) -> Pair:
        value, slopes = self._leaf(node) if node.is_Atom else self._call(node)
        if self._strict and not (np.isfinite(value).all() and np.isfinite(slopes.entries).all()):
            raise MustWriteOut
        return value, slopes

    def _leaf(self, node: Expr) -> Pair:
        if not node.is_Symbol:
            return np.reshape(evaluate(node, {}), (1, 1)), NONE
        if node.name not in self._point:
            raise MustWriteOut
        if (span := self._cells.spans.get(node.name)) is None:
            return self._point[node.name], NONE
        rows = np.flatnonzero(self._variables[span])
        return self._point[node.name], Slopes(rows, span.start + rows, np.ones((len(rows), 1)))

    def _call(self, node: Expr) -> Pair:
        if node.func in (functions.sum_over, functions.mix):
            (value, slopes), across = self(functions.operand(node)), self._cells.across(node)
            return across @ value, slopes.mapped(across)
        parts = [self.over(argument, self._cells.over(node)) for argument in node.args]
        values = [value for value, _ in parts]
        if node.is_Add:
            return reduce(np.add, values), Slopes.total(slopes for _, slopes in parts)
        if node.func in KINKS:
            return across_kink(node, parts, _larger, _negative)
        return _applied(node, values), Slopes.total(
            slopes.scaled(_partial(node, values, place))
            for place, (_, slopes) in enumerate(parts)
            if len(slopes.rows)
        )


def _applied(node: Expr, values: Sequence[Floats]) -> Floats:
    if node.is_Mul:
        return _product(values)
    call = on_placeholders(node.func, len(values))
    return np.asarray(evaluate(call, dict(zip(map(str, call.args), values, strict=True))))


def _partial(node: Expr, values: Sequence[Floats], place: int) -> Floats:
    if node.is_Mul:
        return _product([*values[:place], *values[place + 1 :]])
    if node.is_Pow:
        base, exponent = values
        return base**exponent * np.log(base) if place else exponent * base ** (exponent - 1)
    call = on_placeholders(node.func, len(values))
    at = dict(zip(map(str, call.args), values, strict=True))
    return np.asarray(evaluate(call.fdiff(place + 1), at))


def _product(values: Sequence[Floats]) -> Floats:
    first, *others = sorted(values, key=np.size)  # those that differ within the batch go last
    return prod(others, start=first)


def _negative(pair: Pair) -> Pair:
    return -pair[0], pair[1].negated()


def _larger(left: Pair, right: Pair) -> Pair:
    # Compartments can only rise from zero, so a tie goes to the side that rises faster.
    first, second = (slopes.row_sums(len(value)) for value, slopes in (left, right))
    wins = np.where(left[0] == right[0], first >= second, left[0] > right[0]) * 1.0
    slopes = Slopes.total([left[1].scaled(wins), right[1].scaled(1 - wins)])
    return np.maximum(left[0], right[0]), slopes
