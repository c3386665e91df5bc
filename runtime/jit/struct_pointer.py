"""Named tuples of arrays, passed by address in machine code.

Numba passes a tuple by value, word by word. For the scheduler's fifty arrays that is slow to compile.
"""

from typing import Any

from .compiler import compiled_as, intrinsic


@intrinsic
def _address_of() -> Any:
    from numba import types
    from numba.core import cgutils
    from numba.core.typing.templates import AttributeTemplate
    from numba.extending import infer_getattr, lower_getattr_generic, models, register_model
    from numba.extending import intrinsic as numba_intrinsic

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
            super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())

    @infer_getattr
    class Fields(AttributeTemplate):
        key = Reference

        def generic_resolve(self, kind: Reference, name: str) -> Any:
            member = kind.target[kind.target.fields.index(name)]
            return Reference(member) if isinstance(member, types.BaseNamedTuple) else member

    @lower_getattr_generic(Reference)
    def read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
        position = kind.target.fields.index(name)
        member = cgutils.gep_inbounds(builder, pointer, 0, position)
        return member if isinstance(kind.target[position], types.BaseNamedTuple) else builder.load(member)

    def typed(_: Any, value: Any) -> Any:
        return Reference(value)(value), lambda _, builder, __, values: cgutils.alloca_once_value(
            builder, values[0]
        )

    return numba_intrinsic(typed)


@compiled_as(_address_of)
def by_reference(fields: Any) -> Any:
    """`fields` itself. In machine code, an address in the caller's frame, good for attributes only."""
    return fields
