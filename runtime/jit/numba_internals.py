"""Every part of Numba and llvmlite that this package uses and that Numba does not promise to keep.

No other module imports from ``numba.core`` or ``llvmlite``. Check this list before raising the cap on Numba's
version in pyproject.toml. Importing this module imports Numba.

- The disk cache, here: ``FunctionCache`` with ``_impl_class``, ``_cache_file._load_index`` and
  ``_cache_file._data_path``; ``CompileResultCacheImpl``; ``serialize.dumps``; the ``_cache`` of a dispatcher
  or a ``CFunc``; ``cpu_target``; and ``CFunc`` itself, because ``numba.cfunc`` compiles before its cache can
  be replaced.
- Compiler passes, in `numba_passes`: ``ir``, ``func_ir._definitions``, and the passes ``IRProcessing`` and
  ``NopythonTypeInference``, after which ours go.
- Code generation, in intrinsics: ``cgutils``, ``AttributeTemplate``, ``llvmlite.ir``, and the target
  context's ``make_array``, ``get_value_type``, ``get_dummy_value`` and ``call_function_pointer``.
- In `compiler`: the options ``_nrt``, ``no_cpython_wrapper`` and ``no_cfunc_wrapper``; and that a dispatcher
  compiles through its attribute ``compile``, which we wrap.
"""

import contextlib
import hashlib
import os
import pickle
from collections.abc import Callable
from typing import Any

from llvmlite import ir as llvm
from numba.core import cgutils, event, ir, serialize, sigutils
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler, CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.registry import cpu_target
from numba.core.typed_passes import NopythonTypeInference
from numba.core.typing.templates import AttributeTemplate
from numba.core.untyped_passes import IRProcessing

__all__ = [
    "AttributeTemplate",
    "CompilerBase",
    "DefaultPassBuilder",
    "FunctionPass",
    "IRProcessing",
    "NopythonTypeInference",
    "before_each_pass",
    "c_function",
    "cgutils",
    "ir",
    "is_stored",
    "keep_on_disk",
    "llvm",
    "opaque",
    "register_pass",
]


class _Checksummed(CompileResultCacheImpl):
    """Damaged machine code may still unpickle, and would then crash the process or give wrong numbers."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        data = serialize.dumps(super().reduce(result))
        return hashlib.sha256(data).digest(), data

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, data = stored
        return (
            super().rebuild(context, pickle.loads(data))
            if hashlib.sha256(data).digest() == checksum
            else None
        )


class _ForgivingCache(FunctionCache):
    """A cache in which a file that cannot be read is a miss, and one that cannot be written is skipped."""

    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            # Saving reads the index first, so a damaged one must be replaced.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)


def keep_on_disk(code: Any, function: Callable[..., Any]) -> None:
    """Give the dispatcher or `c_function` of `function` a disk cache, if some folder can be written."""
    with contextlib.suppress(RuntimeError, OSError):
        code._cache = _ForgivingCache(function)


def is_stored(code: Any) -> bool:
    """Whether the disk holds machine code that suits this source, this Numba and this processor."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    try:
        files = code._cache._cache_file
        return any(
            key[1] == processor and os.path.getsize(files._data_path(name))
            for key, name in files._load_index().items()
        )
    except Exception:
        return False


def c_function(function: Callable[..., Any], signature: str, **options: Any) -> Any:
    """What ``numba.cfunc`` gives, before it is compiled."""
    pipeline = options.pop("pipeline_class", Compiler)
    return CFunc(function, sigutils.normalize_signature(signature), {}, options, pipeline)


def before_each_pass(check: Callable[[], None]) -> None:
    """Have every thread that compiles call `check` between the compiler's passes."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            check()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:run_pass", Listener())


def opaque(builder: Any, pointer: Any) -> Any:
    """`pointer` without its type, to load or store another. llvmlite's typed pointers are deprecated."""
    # llvmlite would skip a bitcast, because it takes the two types to be equal. LLVM folds this pair away.
    return builder.inttoptr(builder.ptrtoint(pointer, llvm.IntType(64)), llvm.PointerType())
