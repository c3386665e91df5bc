"""Calls to the public interface: clear errors for wrong arguments, and objects that remember theirs."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, Self, TypeVar

import numpy as np

from .errors import ArgumentError, suggest

_P = ParamSpec("_P")
_R = TypeVar("_R")

_signature = functools.cache(inspect.signature)


def _bind(function: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> inspect.BoundArguments:
    signature = _signature(function)
    try:
        return signature.bind(*args, **kwargs)
    except TypeError as error:
        # A method may be inherited from a private class, whose name would mean nothing to the user.
        name = function.__qualname__
        if args and next(iter(signature.parameters), "") == "self":
            name = f"{type(args[0]).__name__}.{function.__name__}".removesuffix(".__init__")
        known = [key for key in signature.parameters if key != "self"]
        for key in kwargs:
            if key not in known:
                raise ArgumentError(f"{name} has no argument {key!r}. {suggest(key, known)}") from None
        bare = [
            parameter.replace(annotation=inspect.Parameter.empty)
            for parameter in signature.parameters.values()
            if parameter.name != "self"
        ]
        raise ArgumentError(f"{name}: {error}. Call it as {name}{inspect.Signature(bare)}.") from None


def strict(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make an unknown or missing argument of a public function an `ArgumentError` that names the cure."""

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        try:
            return function(*args, **kwargs)
        except TypeError:
            _bind(function, args, kwargs)
            raise

    return checked


def by_head(changes: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Changes by the first part of each dotted name, and then by the rest, which may be empty.

    Those of one object must be made together: new limits of 2 and 3 do not each fit the old 0 and 1.
    """
    grouped: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        head, _, rest = str(path).partition(".")
        grouped.setdefault(head, {})[rest] = value
    return grouped


def _snapshot(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_snapshot(item) for item in value)
    if type(value) is dict:
        return {key: _snapshot(item) for key, item in value.items()}
    if hasattr(value, "ninputs") and type(value).__module__.startswith("control."):
        twin = copy.copy(value)
        data = {key: item for key, item in vars(value).items() if type(item) is np.ndarray or key == "params"}
        vars(twin).update(copy.deepcopy(data))
        return twin
    return value.copy() if isinstance(value, np.ndarray) or hasattr(value, "toarray") else value


class Recipe:
    """An immutable object that remembers the arguments of its constructor, in ``_arguments``.

    Blocks, sets, problems and solvers derive from it. That one record serves `replace`, sweeps, changes of
    parameter during a run, and model files. Constructors become `strict` too.
    """

    _arguments: dict[str, Any]

    def __init_subclass__(cls) -> None:
        constructor = cls.__dict__.get("__init__")
        if constructor is None:
            return

        @functools.wraps(constructor)
        def remember(self: Recipe, *args: Any, **kwargs: Any) -> None:
            # The outermost constructor runs first, and is the one that the user called.
            if "_arguments" not in self.__dict__:
                given = list(_bind(constructor, (self, *args), kwargs).arguments.items())[1:]
                self._arguments = _snapshot(dict(given))
            constructor(self, *args, **kwargs)

        cls.__init__ = remember  # type: ignore[method-assign, assignment]

    @classmethod
    def _parameters(cls) -> dict[str, inspect.Parameter]:
        return dict(list(_signature(cls.__init__).parameters.items())[1:])

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        """Call the constructor with arguments by name, as ``_arguments`` holds them."""
        named = dict(arguments)
        leading: list[Any] = []
        for name, parameter in cls._parameters().items():
            if parameter.kind is parameter.VAR_POSITIONAL:
                leading = list(named.pop(name, ()))
            elif parameter.kind is parameter.VAR_KEYWORD:
                named.update(named.pop(name, {}))
        return cls(*leading, **named)

    def _values_by_name(self) -> dict[str, Any]:
        """The present value of each argument of the constructor, given or not."""
        defaults = {name: parameter.default for name, parameter in self._parameters().items()}
        return defaults | getattr(self, "_arguments", {})

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments of the constructor changed, as in ``gain.replace(k=2)``."""
        return self._from_arguments({**getattr(self, "_arguments", {}), **changes})

    def _with(self, changes: Mapping[str, Any]) -> Self:
        """`replace` through nested objects and dicts, as in ``block._with({"solver.alpha": 2})``."""
        arguments = {}
        for head, inner_changes in by_head(changes).items():
            inner = inner_changes.pop("", self._arguments.get(head))
            if inner_changes and isinstance(inner, Mapping):
                for key in inner_changes.keys() - inner.keys():
                    raise ArgumentError(
                        f"{type(self).__name__}: {head} has no {key!r}. {suggest(key, map(str, inner))}"
                    )
                inner, inner_changes = {**inner, **inner_changes}, {}
            if inner_changes and not isinstance(inner, Recipe):
                nested = [key for key, item in self._arguments.items() if isinstance(item, Recipe | Mapping)]
                raise ArgumentError(
                    f"{type(self).__name__} has no part {head!r} with parameters. {suggest(head, nested)}"
                )
            arguments[head] = inner._with(inner_changes) if inner_changes else inner
        return self.replace(**arguments)

    def __repr__(self) -> str:
        shown = (f"{key}={_brief(value)}" for key, value in getattr(self, "_arguments", {}).items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, Recipe):
        return repr(value)
    if inspect.isroutine(value):
        return value.__name__
    text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    return text if len(text) <= 40 and "\n" not in text else f"<{type(value).__name__}>"
