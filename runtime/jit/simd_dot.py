"""A dot product in vector instructions, whose order of operations is fixed for the reason given in `simd`."""

from typing import Any

from .compiler import intrinsic

LANES = 8


@intrinsic
def dot_simd() -> Any:
    """``dot_simd(a, b)`` is ``a @ b[: a.size]``, for contiguous vectors of at least `LANES` elements."""
    from numba import types
    from numba.extending import intrinsic as numba_intrinsic

    from .numba_internals import cgutils, llvm

    vector = llvm.VectorType(llvm.DoubleType(), LANES)

    def typed(_: Any, a: Any, b: Any) -> Any:
        if a.layout != "C" or b.layout != "C":
            return None

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            arrays = [context.make_array(k)(context, builder, v) for k, v in zip((a, b), values, strict=True)]
            size = arrays[0].nitems

            def products(at: Any) -> Any:
                places = (builder.gep(v.data, [at]) for v in arrays)
                return builder.fmul(*(builder.load(place, align=8, typ=vector) for place in places))

            def shuffled(value: Any, order: list[int]) -> Any:
                return builder.shuffle_vector(
                    value, value, llvm.VectorType(llvm.IntType(32), len(order))(order)
                )

            # The last block overlaps the one before it, so only its new lanes are kept.
            lanes = llvm.VectorType(size.type, LANES)
            left_over = builder.insert_element(
                lanes(None), builder.urem(size, size.type(LANES)), size.type(0)
            )
            is_new = builder.icmp_signed(">", shuffled(left_over, [0] * LANES), lanes([*range(LANES)][::-1]))
            last = builder.select(is_new, products(builder.sub(size, size.type(LANES))), vector(None))
            sums = cgutils.alloca_once_value(builder, last)
            with cgutils.for_range(builder, builder.udiv(size, size.type(LANES))) as loop:
                term = products(builder.mul(loop.index, size.type(LANES)))
                builder.store(builder.fadd(builder.load(sums), term), sums)
            total = builder.load(sums)
            while (half := total.type.count // 2) > 0:
                total = builder.fadd(
                    shuffled(total, [*range(half)]), shuffled(total, [*range(half, 2 * half)])
                )
            return builder.extract_element(total, size.type(0))

        return types.float64(a, b), generate

    return numba_intrinsic(typed)
