"""Compiling users' functions so that their arithmetic means what it does in Python.

Numba keeps a power of integers an integer, so ``2**-12`` is 0 and ``10**20`` overflows. It also counts where
NumPy adds truth values as "or". Importing this module imports Numba.
"""

import operator
from typing import Any

from numba import TypingError, types
from numba.extending import overload

from .numba_internals import (
    CompilerBase,
    DefaultPassBuilder,
    FunctionPass,
    IRProcessing,
    NopythonTypeInference,
    ir,
    register_pass,
)


def _as_base(value: Any) -> Any:
    raise NotImplementedError


@overload(_as_base, strict=False)
def _(value: Any) -> Any:
    return (lambda value: float(value)) if isinstance(value, types.Integer) else (lambda value: value)


def _operations(block: Any, *operators: Any) -> list[Any]:
    """The assignments of a block that apply one of these binary `operators`."""
    return [
        statement
        for statement in block.find_insts(ir.Assign)
        if getattr(statement.value, "op", None) in ("binop", "inplace_binop")
        and statement.value.fn in operators
    ]


@register_pass(mutates_CFG=False, analysis_only=False)
class _PowersOfFloats(FunctionPass):
    _name = "safeflow_powers_of_floats"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in _operations(block, operator.pow, operator.ipow):
                power, place = statement.value, statement.loc
                function, base = (block.scope.make_temp(place) for _ in range(2))
                at = next(i for i, other in enumerate(block.body) if other is statement)
                for target, value in (
                    (base, ir.Expr.call(function, [power.lhs], (), place)),
                    (function, ir.Global("_as_base", _as_base, place)),
                ):
                    block.body.insert(at, ir.Assign(value, target, place))
                    state.func_ir._definitions[target.name] = [value]
                power.lhs = base
        return True


@register_pass(mutates_CFG=False, analysis_only=True)
class _NoSumsOfTruthValues(FunctionPass):
    _name = "safeflow_no_sums_of_truth_values"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in _operations(block, operator.add, operator.iadd, operator.sub, operator.isub):
                kinds = (state.typemap[side.name] for side in (statement.value.lhs, statement.value.rhs))
                if all(isinstance(getattr(kind, "dtype", kind), types.Boolean) for kind in kinds):
                    raise TypingError("it adds or subtracts truth values. Multiply them by 1.0 first")
        return False


class FaithfulCompiler(CompilerBase):
    """Numba's ``pipeline_class`` for a user's function."""

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_PowersOfFloats, IRProcessing)
        passes.add_pass_after(_NoSumsOfTruthValues, NopythonTypeInference)
        passes.finalize()
        return [passes]
