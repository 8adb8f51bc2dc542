"""GEMM for compiled loops. Numba's `dot` can neither accumulate nor work on part of a matrix."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_ROUTINES = {types.float64: "dgemm", types.complex128: "zgemm"}
for _name in _ROUTINES.values():
    # By name, since cached code cannot hold an address.
    _address = get_cython_function_address("scipy.linalg.cython_blas", _name)
    binding.add_symbol(f"hdg_fenicsx_{_name}", _address)


@intrinsic
def gemm(_: Any, alpha: Any, a: Any, transpose: Any, b: Any, beta: Any, c: Any) -> Any:
    """c = alpha a b + beta c, or with the transpose of a, for views with contiguous rows."""
    dtype, int32, byte = c.dtype, ir.IntType(32), ir.IntType(8)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        def reference(value: ir.Value) -> ir.Value:
            return cgutils.alloca_once_value(builder, value)

        def scalar(i: int) -> ir.Value:
            return reference(context.cast(builder, values[i], signature.args[i], dtype))

        def matrix(i: int) -> list[ir.Value]:
            """The address, the length of a stored row, and the numbers of rows and columns."""
            array = context.make_array(signature.args[i])(context, builder, values[i])
            stride = builder.sdiv(builder.extract_value(array.strides, 0), array.itemsize)
            sizes = stride, *cgutils.unpack_tuple(builder, array.shape)
            return [array.data, *(reference(builder.trunc(size, int32)) for size in sizes)]

        (*left, _, _), (*right, inner, _), (*result, rows, columns) = map(matrix, (1, 3, 5))
        plain, transposed = (ir.Constant(byte, ord(letter)) for letter in "NT")
        modes = map(reference, (plain, builder.select(values[2], transposed, plain)))
        # Fortran sees each matrix transposed, so it gets the factors in reverse.
        arguments = [*modes, columns, rows, inner, scalar(0), *right, *left, scalar(4), *result]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        name = f"hdg_fenicsx_{_ROUTINES[dtype]}"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return types.void(alpha, a, types.boolean, b, beta, c), generate
