"""The 64 terms of a cubic B-spline, four at a time.

numba's own loop reads each coefficient alone, because LLVM does not see that four lie in a row.
These are LLVM's generic vectors, so they compile for any processor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_FLOAT = ir.FloatType()
_FOUR = ir.VectorType(_FLOAT, 4)
_LANE = ir.IntType(32)
# The four weights as polynomials in the fraction past a voxel, the highest power first.
_POWERS = (
    (-1 / 6, 1 / 2, -1 / 2, 1 / 6),
    (1 / 2, -1, 1 / 2, 0),
    (-1 / 2, 0, 1 / 2, 0),
    (1 / 6, 2 / 3, 1 / 6, 0),
)
_FUSED = ["contract"]


@intrinsic
def spline_sum(
    context: Any, flat: Any, first: Any, plane: Any, row: Any, u: Any, v: Any, w: Any
) -> Any:
    """Over the 4x4x4 block of `flat` from `first`, whose planes and rows lie that far apart."""
    return types.float32(flat, *[types.intp] * 3, *[types.float32] * 3), _emit


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    flat, first, plane, row, *fractions = arguments
    data = context.make_array(signature.args[0])(context, builder, flat).data

    def spread(vector: Any, lane: int) -> Any:
        return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, 4)([lane] * 4))

    def times_plus(a: Any, b: Any, c: Any) -> Any:
        product = builder.fmul(a, b, flags=_FUSED)
        return product if c is None else builder.fadd(product, c, flags=_FUSED)

    def weights(fraction: Any) -> Any:
        t = spread(builder.insert_element(_FOUR(None), fraction, _LANE(0)), 0)
        value, *lower = (_FOUR([float(factor) for factor in factors]) for factors in _POWERS)
        for factors in lower:
            value = times_plus(value, t, factors)
        return value

    of_planes, of_rows, of_columns = map(weights, fractions)
    total = None
    for a in range(4):
        in_plane = None
        start = builder.add(first, builder.mul(plane, first.type(a)))
        for b in range(4):
            address = builder.gep(data, [builder.add(start, builder.mul(row, first.type(b)))])
            four = builder.load(builder.bitcast(address, _FOUR.as_pointer()), align=4)
            in_plane = times_plus(four, spread(of_rows, b), in_plane)
        total = times_plus(in_plane, spread(of_planes, a), total)
    total = times_plus(total, of_columns, None)
    a, b, c, d = (builder.extract_element(total, _LANE(lane)) for lane in range(4))
    return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))
