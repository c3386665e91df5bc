"""Tracing by operator overloading: stand-ins for floats and arrays that record a CasADi expression.

CasADi's own symbols will not do. ``math.sin`` of one is NaN with no error, and how NumPy treats them depends
on a global setting that belongs to the user. These raise `TraceError` at anything that cannot be recorded.
Importing this module imports CasADi.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np


class TraceError(BaseException):
    """A function did something that cannot be recorded.

    It is no `Exception`, so that an ``except Exception`` in that function cannot hide it.
    """


class Tape:
    """Counts the operations of one trace. Past `limit`, NumPy on whole arrays is faster than the trace."""

    def __init__(self, limit: float = 50_000) -> None:
        self._limit, self._count = limit, 0

    def record(self, operations: int) -> None:
        self.check(operations)
        self._count += operations

    def check(self, operations: int) -> None:
        """Give up before recording this many more, if they would pass the limit."""
        if self._count + operations > self._limit:
            raise TraceError(f"it takes more than {self._limit} operations")


def _log_add_exp(a: Any, b: Any) -> Any:
    larger = casadi.fmax(a, b)
    return larger + casadi.log(casadi.exp(a - larger) + casadi.exp(b - larger))


_OPERATORS = {
    **{name: name for name in ("add", "sub", "mul", "truediv", "pow", "floordiv", "mod")},
    **{"sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"},
    **{"floordiv": "floor_divide", "mod": "remainder", "and": "logical_and", "or": "logical_or"},
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"eq": "equal", "ne": "not_equal"},
    **{"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "logical_not"},
}
"""The ufunc behind each of Python's operators."""

_SAME_NAME = "sin cos tan sinh cosh tanh exp expm1 log log10 log1p sqrt fabs sign floor ceil fmin fmax fmod"
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in [*_SAME_NAME.split(), "hypot", "copysign"]},
    **{f"arc{name}": getattr(casadi, f"a{name}") for name in "sin cos tan tan2 sinh cosh tanh".split()},  # noqa: SIM905
    **{_OPERATORS[name]: getattr(operator, name) for name in "add sub mul truediv pow neg".split()},  # noqa: SIM905
    **{_OPERATORS[name]: getattr(casadi, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{f"logical_{name}": getattr(casadi, f"logic_{name}") for name in ("and", "or", "not")},
    **{"bitwise_and": casadi.logic_and, "bitwise_or": casadi.logic_or, "invert": casadi.logic_not},
    **{"absolute": casadi.fabs, "minimum": casadi.fmin, "maximum": casadi.fmax, "erf": casadi.erf},
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("radians", "deg2rad"), lambda a: a * (np.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda a: a * (180 / np.pi)),
    "float_power": operator.pow,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: 2**a,
    "log2": lambda a: casadi.log(a) / np.log(2),
    "logaddexp": _log_add_exp,
    "expit": lambda a: (1 + casadi.tanh(a / 2)) / 2,
    "floor_divide": lambda a, b: casadi.floor(a / b),
    "remainder": lambda a, b: a - b * casadi.floor(a / b),
    "clip": lambda a, lower, upper: casadi.fmin(casadi.fmax(a, lower), upper),
    "where": casadi.if_else,
}


def _apply(name: str, *operands: Any) -> Any:
    """A ufunc of scalars."""
    tape = next((operand.tape for operand in operands if isinstance(operand, Symbol)), None)
    if tape is None:
        return float(_UFUNCS[name](*map(float, operands)))
    tape.record(1)
    return Symbol(_UFUNCS[name](*map(expression, operands)), tape)


def _broadcast(name: str, *operands: Any) -> Any:
    """A ufunc of arrays or scalars."""
    if name not in _UFUNCS:
        raise TraceError(f"it calls {name}, which CasADi does not have")
    arrays = [_plain(operand) for operand in operands]
    if tape := _tape_of(*sorted(arrays, key=np.size)):
        tape.check(np.broadcast(*arrays).size)
    return _wrapped(_elementwise(name, len(operands))(*arrays))


def _elementwise(name: str, arguments: int) -> np.ufunc:
    return np.frompyfunc(functools.partial(_apply, name), arguments, 1)


def _plain(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def _wrapped(value: Any) -> Any:
    return value.view(SymbolArray) if isinstance(value, np.ndarray) and value.dtype == object else value


def _array_ufunc(
    self: Any, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None, **options: Any
) -> Any:
    name = ufunc.__name__
    if method == "__call__" and not ufunc.signature and not options:
        result = _broadcast(name, *operands)
    else:
        # Products, sums and the like: NumPy's loops over objects call the operators of `Symbol`.
        looped = _elementwise(name, 2) if name in ("minimum", "maximum") else ufunc
        result = _wrapped(getattr(looped, method)(*map(_plain, operands), **options))
    if out is None:
        return result
    out[0][...] = result
    return out[0]


def _array_function(self: Any, function: Any, types: Any, arguments: tuple, options: dict) -> Any:
    if function in (np.where, np.clip) and len(arguments) == 3 and not any(a is None for a in arguments):
        return _broadcast(function.__name__, *arguments)
    if function is np.linalg.solve:
        A, b = map(_plain, arguments)
        tape = _tape_of(A, b)
        tape.record(A.size * len(A))
        return symbols(casadi.solve(_matrix(A), _matrix(b)).T, tape).reshape(b.shape)
    if function is np.linalg.inv:
        return _array_function(self, np.linalg.solve, types, (arguments[0], np.eye(len(arguments[0]))), {})
    if function is np.linalg.norm and len(arguments) == 1 and set(options) <= {"axis"}:
        return np.sqrt(np.sum(np.square(arguments[0]), **options))
    return _wrapped(function._implementation(*arguments, **options))


class Symbol:
    """One float of a function that is being traced."""

    __array_ufunc__, __array_function__ = _array_ufunc, _array_function

    def __init__(self, expression: Any, tape: Tape) -> None:
        self.expression, self.tape = expression, tape

    def __float__(self) -> float:
        raise TraceError(
            "it needs a plain float, as math.sin, float() and storing into np.zeros(n) do. "
            "Use np.sin and the like, and return a list"
        )

    __int__ = __index__ = __float__

    def __bool__(self) -> bool:
        raise TraceError(
            "it branches on a value, as if, min and max do. Use np.where, np.minimum and np.maximum"
        )


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        scalars = isinstance(operands[-1], Symbol | float | int)
        return (_apply if scalars else _broadcast)(name, *(operands[::-1] if reflected else operands))

    return method


for _operator, _ufunc in _OPERATORS.items():
    setattr(Symbol, f"__{_operator}__", _method(_ufunc))
    setattr(Symbol, f"__r{_operator}__", _method(_ufunc, reflected=True))
# On a plain array of objects, such as np.array([x[0], x[1]]), np.sin looks for a method called sin.
for _ufunc in _UFUNCS:
    setattr(Symbol, _ufunc, _method(_ufunc))


class SymbolArray(np.ndarray):
    """An array of `Symbol`, on which comparisons, ``np.maximum`` and ``np.where`` are recorded too."""

    __array_ufunc__, __array_function__ = _array_ufunc, _array_function  # type: ignore[assignment]


def expression(value: Any) -> Any:
    """What CasADi takes for a `Symbol` or a number."""
    return value.expression if isinstance(value, Symbol) else float(value)


def symbols(matrix: Any, tape: Tape) -> SymbolArray:
    """The elements of a CasADi matrix, column by column."""
    tape.record(matrix.numel())
    return _wrapped(_plain([Symbol(item, tape) for item in casadi.vertsplit(casadi.vec(matrix))]))


def column(value: Any) -> Any:
    """A function's result, flattened into a CasADi column."""
    return casadi.SX(casadi.vertcat(*map(expression, _plain(value).flat)))


def call(function: Any, points: np.ndarray) -> np.ndarray:
    """A CasADi function of each row of `points`."""
    results = casadi.horzcat(*[function(column(point)) for point in points])
    return symbols(results, _tape_of(points)).reshape(len(points), -1)


def _tape_of(*arrays: np.ndarray) -> Any:
    """The tape of the first symbol in these arrays, or None if they hold only numbers."""
    return next((item.tape for array in arrays for item in array.flat if isinstance(item, Symbol)), None)


def _matrix(array: np.ndarray) -> Any:
    return casadi.reshape(column(array), -1, len(array)).T
