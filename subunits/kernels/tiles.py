"""The innermost loops of a convolution, as LLVM vector code.

Numba's own vectoriser keeps partial sums in memory. These keep a tile of them in registers.
Arrays are flat float32; indices are not checked.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_features = binding.get_host_cpu_features()
LANES = 16 if _features.get("avx512f") else 8 if _features.get("avx") else 4
VECTORS = 3 if LANES == 8 else 4  # AVX has only 16 registers
WIDTH = LANES * VECTORS

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INT = ir.IntType(32)
_CACHE_LINE = 16  # floats


class _Emitter:
    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]

    def at(self, pointer: Any, index: Any, times: int = 1) -> Any:
        index = ir.IntType(64)(index) if isinstance(index, int) else index
        return self.builder.gep(pointer, [self.builder.mul(index, index.type(times))])

    def vector(self, pointer: Any) -> Any:
        return self.builder.bitcast(pointer, _VECTOR.as_pointer())

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.vector(pointer), align=4)

    def store(self, vector: Any, pointer: Any) -> None:
        self.builder.store(vector, self.vector(pointer), align=4)

    def prefetch(self, pointer: Any) -> None:
        """A hint to read into the second-level cache. Any address is safe."""
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        hint = self.builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        address = self.builder.bitcast(pointer, cgutils.voidptr_t)
        self.builder.call(hint, [address, _INT(0), _INT(2), _INT(1)])

    def splat(self, pointer: Any) -> Any:
        first = self.builder.insert_element(_VECTOR(None), self.builder.load(pointer), _INT(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))

    def sums(self, rows: int) -> list[list[Any]]:
        return [
            [cgutils.alloca_once_value(self.builder, _VECTOR(None)) for _ in range(VECTORS)]
            for _ in range(rows)
        ]

    def add_product(self, total: Any, a: Any, b: Any) -> None:
        product = self.builder.fmul(a, b, flags=["contract"])
        updated = self.builder.fadd(self.builder.load(total), product, flags=["contract"])
        self.builder.store(updated, total)

    def across(self, vector: Any) -> Any:
        width = LANES
        while width > 1:
            width //= 2
            order = ir.VectorType(_INT, LANES)([(i + width) % LANES for i in range(LANES)])
            vector = self.builder.fadd(vector, self.builder.shuffle_vector(vector, vector, order))
        return self.builder.extract_element(vector, _INT(0))


def _filter_tile(rows: int, adds: bool = False, streams: bool = False) -> Any:
    """out[o + n·stride + t] = bias[b + n] + Σ_j w[(b + n)·taps + j] x[offsets[j] + start + t].

    With `adds`, what `out` holds stands in for the bias. With `streams`, later tiles of `x` are
    fetched early: a movie has more rows than the processor can follow by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit = _Emitter(context, builder, signature, values)
        x, offsets, taps, start, w, bias, b, out, o, stride = emit.arguments
        x, w = emit.at(x, start), emit.at(w, builder.mul(b, taps))
        sums = emit.sums(rows)
        targets = [emit.at(emit.at(out, o), stride, n) for n in range(rows)]
        for n in range(rows):
            level = emit.at(emit.at(bias, b), n)
            for v, total in enumerate(sums[n]):
                held = emit.at(targets[n], v * LANES)
                builder.store(emit.load(held) if adds else emit.splat(level), total)
        with cgutils.for_range(builder, taps) as loop:
            source = emit.at(x, builder.load(emit.at(offsets, loop.index)))
            inputs = [emit.load(emit.at(source, v * LANES)) for v in range(VECTORS)]
            if streams:
                for ahead in range(4 * WIDTH, 5 * WIDTH, _CACHE_LINE):
                    emit.prefetch(emit.at(source, ahead))
            for n in range(rows):
                weight = emit.splat(emit.at(emit.at(w, taps, n), loop.index))
                for total, value in zip(sums[n], inputs, strict=True):
                    emit.add_product(total, weight, value)
        for n in range(rows):
            for v, total in enumerate(sums[n]):
                emit.store(builder.load(total), emit.at(targets[n], v * LANES))

    @intrinsic
    def tile(_, x, offsets, taps, start, w, bias, b, out, o, stride):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        i = types.int64
        return types.void(x, offsets, i, i, w, bias, i, out, i, i), generate

    return tile


def _gradient_tile(rows: int) -> Any:
    """out[o + n·taps + j + v] += Σ_t g[first + n·stride + t] x[offsets[j + v] + start + t]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit = _Emitter(context, builder, signature, values)
        x, offsets, j, start, steps, g, first, stride, out, o, taps = emit.arguments
        sources = [
            emit.at(emit.at(x, start), builder.load(emit.at(emit.at(offsets, j), v)))
            for v in range(VECTORS)
        ]
        sums = emit.sums(rows)
        with cgutils.for_range(builder, steps) as loop:
            inputs = [emit.load(emit.at(source, loop.index, LANES)) for source in sources]
            for n in range(rows):
                row = emit.at(emit.at(g, first), stride, n)
                gradient = emit.load(emit.at(row, loop.index, LANES))
                for total, value in zip(sums[n], inputs, strict=True):
                    emit.add_product(total, gradient, value)
        for n in range(rows):
            for v, total in enumerate(sums[n]):
                target = emit.at(emit.at(emit.at(emit.at(out, o), taps, n), j), v)
                added = builder.fadd(builder.load(target), emit.across(builder.load(total)))
                builder.store(added, target)

    @intrinsic
    def tile(_, x, offsets, j, start, steps, g, first, stride, out, o, taps):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        i = types.int64
        return types.void(x, offsets, i, i, i, g, i, i, out, i, i), generate

    return tile


def _generate_transpose(context: Any, builder: Any, signature: Any, values: Any) -> None:
    emit = _Emitter(context, builder, signature, values)
    source, first, step, target, start, stride = emit.arguments
    rows = [emit.load(emit.at(emit.at(source, first), step, n)) for n in range(LANES)]
    half = LANES // 2
    zips = [
        ir.VectorType(_INT, LANES)([side + i // 2 + i % 2 * LANES for i in range(LANES)])
        for side in (0, half)
    ]
    for _ in range(LANES.bit_length() - 1):  # that many perfect shuffles make a transpose
        rows = [
            builder.shuffle_vector(rows[n], rows[n + half], z) for n in range(half) for z in zips
        ]
    for n, row in enumerate(rows):
        emit.store(row, emit.at(emit.at(target, start), stride, n))


def _transpose(_, source, first, step, target, start, stride):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    """target[start + i·stride + j] = source[first + j·step + i], for i and j below LANES."""
    i = types.int64
    return types.void(source, i, i, target, i, i), _generate_transpose


def _generate_butterfly(context: Any, builder: Any, signature: Any, values: Any) -> None:
    emit = _Emitter(context, builder, signature, values)
    source, a, b, target, plus, minus = emit.arguments
    for v in range(0, WIDTH, LANES):
        pair = [emit.load(emit.at(emit.at(source, row, WIDTH), v)) for row in (a, b)]
        for row, result in ((plus, builder.fadd(*pair)), (minus, builder.fsub(*pair))):
            emit.store(result, emit.at(emit.at(target, row, WIDTH), v))


def _butterfly(_, source, a, b, target, plus, minus):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    """target[plus], target[minus] = source[a] ± source[b], for rows of WIDTH."""
    i = types.int64
    return types.void(source, i, i, target, i, i), _generate_butterfly


transpose: Any = intrinsic(_transpose)
butterfly: Any = intrinsic(_butterfly)
add_4, add_1 = (_filter_tile(rows, adds=True) for rows in (4, 1))
filter_4 = _filter_tile(4)
stream_4, stream_2, stream_1 = (_filter_tile(rows, streams=True) for rows in (4, 2, 1))
gradient_4, gradient_2, gradient_1 = (_gradient_tile(rows) for rows in (4, 2, 1))
