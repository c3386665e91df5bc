"""Conditions written as text, brought to disjunctive normal form: an "or" of clauses, each an "and" of tests.

Python's parser reads the text. Nothing in it is ever run.
"""

import ast
import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ...runtime.errors import ArgumentError

_LONGEST_TEXT, _MOST_CLAUSES = 500, 64
# For each comparison, the sign of its left side and whether equality passes.
_COMPARISONS = {ast.Gt: (1.0, False), ast.GtE: (1.0, True), ast.Lt: (-1.0, False), ast.LtE: (-1.0, True)}

Element = tuple[str, int | None]
"""An input's name, and the index that picks from it, if there is one."""
_Affine = dict[Element | None, float]
"""The coefficient of each element in a sum. The constant term is under None."""


class Inequality(NamedTuple):
    """``sum > 0``, or ``sum >= 0`` if `inclusive`."""

    sum: _Affine
    inclusive: bool


class Timer(NamedTuple):
    """Whether the present state has lasted for `time`, or if not `passed`, whether it has not."""

    time: float
    passed: bool


Clause = list[Inequality | Timer | Callable[..., Any]]


def parse_condition(text: str, params: Mapping[str, float]) -> list[Clause]:
    """The clauses of a condition. A name stands for one of the `params`, or else for an input."""
    if len(text) > _LONGEST_TEXT:
        raise ArgumentError(
            f"It is longer than {_LONGEST_TEXT} characters. Split it into several transitions."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.strip(), mode="eval").body
        return _clauses(tree, params, True)
    except ArgumentError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise ArgumentError('Write it as in "speed > 8", "after(2.5)" or "go and not 0 < gap < 5".') from None


def all_of(conditions: list[list[Clause]]) -> list[Clause]:
    """The clauses of the condition that all of these hold, by the distributive law."""
    if math.prod(map(len, conditions)) > _MOST_CLAUSES:
        raise ArgumentError(
            f"It has more than {_MOST_CLAUSES} alternatives. Make part of it with Logic blocks."
        )
    return [[test for clause in choice for test in clause] for choice in itertools.product(*conditions)]


def _clauses(node: ast.expr, params: Mapping[str, float], wanted: bool) -> list[Clause]:
    """The clauses under which `node` has the truth value `wanted`, by De Morgan's laws."""
    match node:
        case ast.UnaryOp(ast.Not(), operand):
            return _clauses(operand, params, not wanted)
        case ast.BoolOp(operator, operands):
            parts = [_clauses(operand, params, wanted) for operand in operands]
            conjunction = isinstance(operator, ast.And) == wanted
        case ast.Compare(left, operators, others):
            pairs = zip(operators, itertools.pairwise([left, *others]), strict=True)
            parts = [[[_comparison(operator, *sides, params, wanted)]] for operator, sides in pairs]
            conjunction = wanted
        case ast.Call(ast.Name("after"), [argument], []):
            time = _affine(argument, params)
            if time.keys() != {None} or time[None] < 0:
                raise ArgumentError("after() takes a time that is not negative: a number, or one of params.")
            return [[Timer(time[None], wanted)]]
        case _:
            return [[_comparison(ast.Gt(), node, ast.Constant(0), params, wanted)]]
    return all_of(parts) if conjunction else [clause for part in parts for clause in part]


def _comparison(
    operator: ast.cmpop, left: ast.expr, right: ast.expr, params: Mapping[str, float], wanted: bool
) -> Inequality:
    if type(operator) not in _COMPARISONS:
        raise ArgumentError(
            "Compare with <, <=, > or >=. A moving signal passes any one value at once, so give a range, "
            "as in "
            '"1.5 < gear < 2.5".'
        )
    sign, inclusive = _COMPARISONS[type(operator)]
    sign = sign if wanted else -sign
    return Inequality(
        _combined(sign, _affine(left, params), -sign, _affine(right, params)), inclusive == wanted
    )


def _combined(a: float, first: _Affine, b: float, second: _Affine) -> _Affine:
    """``a * first + b * second``."""
    total = {key: a * first.get(key, 0.0) + b * second.get(key, 0.0) for key in first | second}
    if not all(map(math.isfinite, total.values())):
        raise ArgumentError("It holds a number that is not finite. Use a smaller one.")
    return total


def _affine(node: ast.expr, params: Mapping[str, float]) -> _Affine:
    match node:
        case ast.Constant(int() | float() as value):
            return _combined(1.0, {None: float(value)}, 0.0, {})
        case ast.Name(name):
            return {None: params[name]} if name in params else {(name, None): 1.0}
        case ast.Subscript(ast.Name(name), ast.Constant(int() as index)) if name not in params:
            return {(name, index): 1.0}
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _combined(-1.0 if isinstance(sign, ast.USub) else 1.0, _affine(operand, params), 0.0, {})
        case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
            factor = 1.0 if isinstance(operator, ast.Add) else -1.0
            return _combined(1.0, _affine(left, params), factor, _affine(right, params))
        case ast.BinOp(left, ast.Mult(), right):
            first, second = _affine(left, params), _affine(right, params)
            for constant, other in ((first, second), (second, first)):
                if constant.keys() == {None}:
                    return _combined(constant[None], other, 0.0, {})
        case ast.BinOp(left, ast.Div(), right):
            divisor = _affine(right, params)
            if divisor.keys() == {None} and divisor[None]:
                quotient = {key: value / divisor[None] for key, value in _affine(left, params).items()}
                return _combined(1.0, quotient, 0.0, {})
    raise ArgumentError(
        f"{ast.unparse(node)!r} is not a sum of inputs times numbers. Compute it with other blocks and "
        f"wire it "
        f'to an input, or give a function of u. For abs(e) < 1, write "-1 < e < 1".'
    )
