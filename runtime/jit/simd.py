"""A weighted sum of rows in vector instructions, whose order of operations is fixed.

LLVM vectorises a sum only if it may reorder it, and the order then depends on what else the process has
compiled, so that equal runs differ in their last digits. Its other loops store every partial sum, and are
three times slower.
"""

from typing import Any

from .compiler import intrinsic


@intrinsic
def vecmat_simd() -> Any:
    """``vecmat_simd(target, weights, rows, at, lanes)`` sets `lanes` elements of ``weights @ rows``.

    They begin at `at`. `lanes` is a constant, and the arrays are contiguous. It exists in machine code only.
    """
    from numba import types
    from numba.extending import intrinsic as numba_intrinsic

    from .numba_internals import cgutils, llvm, opaque

    def typed(_: Any, target: Any, weights: Any, rows: Any, at: Any, lanes: Any) -> Any:
        kinds = target, weights, rows
        if not isinstance(lanes, types.IntegerLiteral) or any(kind.layout != "C" for kind in kinds):
            return None
        vector = llvm.VectorType(llvm.DoubleType(), lanes.literal_value)

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            out, factors, matrix = (
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(kinds, values, strict=False)
            )

            def place(start: Any) -> Any:
                return opaque(builder, builder.gep(start, [values[3]]))

            first = llvm.Constant(llvm.VectorType(llvm.IntType(32), vector.count), None)
            total = cgutils.alloca_once_value(builder, vector(None))
            with cgutils.for_range(builder, factors.nitems) as loop:
                weight = builder.load(builder.gep(factors.data, [loop.index]))
                weight = builder.insert_element(vector(None), weight, llvm.IntType(32)(0))
                start = builder.mul(loop.index, builder.extract_value(matrix.shape, 1))
                row = builder.load(place(builder.gep(matrix.data, [start])), align=8, typ=vector)
                term = builder.fmul(builder.shuffle_vector(weight, weight, first), row)
                builder.store(builder.fadd(builder.load(total), term), total)
            builder.store(builder.load(total), place(out.data), align=8)
            return context.get_dummy_value()

        return types.none(*kinds, types.intp, lanes), generate

    return numba_intrinsic(prefer_literal=True)(typed)
