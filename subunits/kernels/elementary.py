"""exp and log in float32 arithmetic alone, so that loops that call them use vector instructions."""

import math
from typing import Any

import numba
import numpy as np
from numba.core import types
from numba.extending import intrinsic

F, Bits = np.float32, np.int32
_LN2_HIGH, _LN2_LOW = F(0.693359375), F(math.log(2) - 0.693359375)  # the first multiplies exactly
_EXP = tuple(F(1 / math.factorial(n)) for n in range(8))
_ATANH = tuple(F(2 / n) for n in range(1, 16, 2))
_ROOT_HALF = Bits(F(0.5**0.5).view(Bits))
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

inlined = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"}, **_NO_WRAPPERS)


def _reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(target))

    return intrinsic(lambda _, value: (target(source), generate))


_as_float = _reinterpret(types.int32, types.float32)
_as_bits = _reinterpret(types.float32, types.int32)


@inlined
def _polynomial(c: tuple[Any, ...], x: Any) -> Any:
    """By Estrin's scheme, whose products need not wait for one another."""
    square = x * x
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * square
    high = (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    return low + high * (square * square)


@inlined
def exp(x: Any) -> Any:
    """For x from −80 to 80."""
    power = np.floor(x * F(1 / math.log(2)) + F(0.5))
    rest = x - power * _LN2_HIGH - power * _LN2_LOW
    return _polynomial(_EXP, rest) * _as_float(Bits((Bits(power) + 127) << 23))


@inlined
def log1p(x: Any) -> Any:
    """For x from −0.3 to 1."""
    z = x / (x + F(2))
    return z * _polynomial(_ATANH, z * z)


@inlined
def log(x: Any) -> Any:
    """For positive, normal x."""
    bits = _as_bits(x)
    power = Bits(Bits(bits - _ROOT_HALF) >> 23)
    return F(power) * F(math.log(2)) + log1p(_as_float(Bits(bits - (power << 23))) - F(1))


@inlined
def softplus(x: Any) -> tuple[Any, Any]:
    """log(1 + exp(x)) and its slope."""
    size = abs(x)
    small = exp(-(F(40) if size > F(40) else size))
    slope = (F(1) if x > F(0) else small) / (F(1) + small)
    return (x if x > F(0) else F(0)) + log1p(small), slope
