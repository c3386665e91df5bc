"""Named tuples of arrays, passed by address in machine code.

Numba passes a tuple by value, word by word. For the scheduler's fifty arrays that is slow to compile.
"""

from typing import Any

from .compiler import compiled_as, intrinsic


@intrinsic
def _address_of() -> Any:
    from numba import types
    from numba.extending import infer_getattr, lower_getattr_generic, models, register_model
    from numba.extending import intrinsic as numba_intrinsic

    from .numba_internals import AttributeTemplate, cgutils, llvm

    class Reference(types.Type):
        def __init__(self, target: Any) -> None:
            self.target = target
            super().__init__(f"Reference({target.instance_class.__name__})")

        @property
        def key(self) -> Any:
            return self.target

    @register_model(Reference)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, kind: Reference) -> None:
            super().__init__(manager, kind, cgutils.voidptr_t)

    @infer_getattr
    class Fields(AttributeTemplate):
        key = Reference

        def generic_resolve(self, kind: Reference, name: str) -> Any:
            member = kind.target[kind.target.fields.index(name)]
            return Reference(member) if isinstance(member, types.BaseNamedTuple) else member

    @lower_getattr_generic(Reference)
    def read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
        position = kind.target.fields.index(name)
        layout, indices = context.get_value_type(kind.target), [llvm.IntType(32)(i) for i in (0, position)]
        member = builder.gep(pointer, indices, inbounds=True, source_etype=layout)
        if isinstance(kind.target[position], types.BaseNamedTuple):
            return member
        return builder.load(member, typ=layout.elements[position])

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, values[0]), cgutils.voidptr_t)

    def typed(_: Any, value: Any) -> Any:
        return Reference(value)(value), generate

    return numba_intrinsic(typed)


@compiled_as(_address_of)
def by_reference(fields: Any) -> Any:
    """`fields` itself. In machine code, an address in the caller's frame, good for attributes only."""
    return fields
