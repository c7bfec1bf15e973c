"""The innermost loops of a convolution, as LLVM vector code.

Numba's own vectoriser keeps partial sums in memory. These keep a tile of them in registers.
Arrays are flat float32; indices are not checked.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, product
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_features = binding.get_host_cpu_features()
LANES = 16 if _features.get("avx512f") else 8 if _features.get("avx") else 4
VECTORS = 3 if LANES == 8 else 4  # AVX has only 16 registers
WIDTH = LANES * VECTORS
_HEIGHTS = (6, 4, 2, 1) if LANES == 16 else (4, 2, 1)  # the rows of a tile, as the registers allow

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INT = ir.IntType(32)
_ORDER = ir.VectorType(_INT, LANES)  # of a shuffle
_STARTS = range(0, WIDTH, LANES)  # of a row's vectors
_CACHE_LINE = 16  # floats


class _Emitter:
    def __init__(self, builder: Any) -> None:
        self.builder = builder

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
        return self.builder.shuffle_vector(first, first, _ORDER(None))

    def sums(self, rows: int) -> list[list[Any]]:
        zeros = partial(cgutils.alloca_once_value, self.builder, _VECTOR(None))
        return [[zeros() for _ in range(VECTORS)] for _ in range(rows)]

    def add_products(self, sums: list[Any], factor: Any, inputs: list[Any]) -> None:
        for total, value in zip(sums, inputs, strict=True):
            term = self.builder.fmul(factor, value, flags=["contract"])
            updated = self.builder.fadd(self.builder.load(total), term, flags=["contract"])
            self.builder.store(updated, total)

    def in_tiles(self, rows: Any, heights: Sequence[int]) -> Iterator[tuple[Any, int]]:
        """Cover `rows` by a loop for each height. Yield a tile's first row and its height."""
        builder, done = self.builder, rows.type(0)
        for height in heights:
            count = builder.udiv(builder.sub(rows, done), rows.type(height))
            with cgutils.for_range(builder, count) as loop:
                yield builder.add(done, builder.mul(loop.index, rows.type(height))), height
            done = builder.add(done, builder.mul(count, rows.type(height)))

    def across(self, vector: Any) -> Any:
        width = LANES
        while width > 1:
            width //= 2
            order = _ORDER([(i + width) % LANES for i in range(LANES)])
            vector = self.builder.fadd(vector, self.builder.shuffle_vector(vector, vector, order))
        return self.builder.extract_element(vector, _INT(0))


def _tile(generate: Callable[..., None], *options: Any) -> Any:
    """Make `generate(emit, arguments, *options)` a function that compiled loops can call."""

    def typed(_: Any, *arguments: Any) -> Any:
        kinds = [types.unliteral(kind) for kind in arguments]

        def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
            given = zip(kinds, cgutils.unpack_tuple(builder, values[0]), strict=True)
            pointers = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in given
            ]
            generate(_Emitter(builder), pointers, *options)

        return types.void(types.StarArgTuple.from_types(kinds)), lower

    return intrinsic(typed)


def _filter(emit: _Emitter, arguments: list, heights: Sequence[int], mode: str = "") -> None:
    """out[o + n·stride + t] = bias[b + n] + Σ_j w[(b + n)·taps + j] x[offsets[j] + start + t].

    That is for n < rows and t < WIDTH. In the mode "add", what `out` holds stands in for the bias.
    In "stream", later tiles of `x` are fetched early: a movie has more rows than the processor can
    follow by itself.
    """
    x, offsets, taps, start, w, bias, b, rows, out, o, stride = arguments
    builder, x, out = emit.builder, emit.at(x, start), emit.at(out, o)
    for row, height in emit.in_tiles(rows, heights):
        sums, first = emit.sums(height), builder.add(b, row)
        weights, top = emit.at(w, builder.mul(first, taps)), emit.at(out, builder.mul(row, stride))
        targets = [[emit.at(emit.at(top, stride, n), v) for v in _STARTS] for n in range(height)]
        for n in range(height):
            level = emit.at(emit.at(bias, first), n)
            for total, target in zip(sums[n], targets[n], strict=True):
                builder.store(emit.load(target) if mode == "add" else emit.splat(level), total)
        with cgutils.for_range(builder, taps) as loop:
            source = emit.at(x, builder.load(emit.at(offsets, loop.index)))
            inputs = [emit.load(emit.at(source, v)) for v in _STARTS]
            for ahead in range(4 * WIDTH, 5 * WIDTH, _CACHE_LINE) if mode == "stream" else ():
                emit.prefetch(emit.at(source, ahead))
            for n in range(height):
                weight = emit.splat(emit.at(emit.at(weights, taps, n), loop.index))
                emit.add_products(sums[n], weight, inputs)
        for total, target in zip(chain(*sums), chain(*targets), strict=True):
            emit.store(builder.load(total), target)


def _gradient(emit: _Emitter, arguments: list, heights: Sequence[int]) -> None:
    """out[o + n·taps + j] += Σ_t g[first + n·stride + t] x[offsets[j] + start + t].

    That is for n < rows, j < taps, which is a multiple of VECTORS, and t < steps × LANES.
    """
    x, offsets, taps, start, steps, g, first, stride, rows, out, o = arguments
    builder, x, g, out = emit.builder, emit.at(x, start), emit.at(g, first), emit.at(out, o)
    for j, _ in emit.in_tiles(taps, [VECTORS]):
        places = (builder.load(emit.at(emit.at(offsets, j), v)) for v in range(VECTORS))
        sources = [emit.at(x, place) for place in places]
        for row, height in emit.in_tiles(rows, heights):
            sums, top = emit.sums(height), emit.at(g, builder.mul(row, stride))
            with cgutils.for_range(builder, steps) as loop:
                inputs = [emit.load(emit.at(source, loop.index, LANES)) for source in sources]
                for n in range(height):
                    gradient = emit.load(emit.at(emit.at(top, stride, n), loop.index, LANES))
                    emit.add_products(sums[n], gradient, inputs)
            corner = emit.at(emit.at(out, builder.mul(row, taps)), j)
            for n, v in product(range(height), range(VECTORS)):
                target, total = emit.at(emit.at(corner, taps, n), v), builder.load(sums[n][v])
                builder.store(builder.fadd(builder.load(target), emit.across(total)), target)


def _transpose(emit: _Emitter, arguments: list) -> None:
    """target[start + i·stride + j] = source[first + j·step + i], for i and j below LANES."""
    source, first, step, target, start, stride = arguments
    rows = [emit.load(emit.at(emit.at(source, first), step, n)) for n in range(LANES)]
    half, shuffle = LANES // 2, emit.builder.shuffle_vector
    zips = [_ORDER([side + i // 2 + i % 2 * LANES for i in range(LANES)]) for side in (0, half)]
    for _ in range(LANES.bit_length() - 1):  # that many perfect shuffles make a transpose
        rows = [shuffle(rows[n], rows[n + half], order) for n in range(half) for order in zips]
    for n, row in enumerate(rows):
        emit.store(row, emit.at(emit.at(target, start), stride, n))


def _butterfly(emit: _Emitter, arguments: list) -> None:
    """target[plus], target[minus] = source[a] ± source[b], for rows of WIDTH."""
    source, a, b, target, plus, minus = arguments
    for v in _STARTS:
        pair = [emit.load(emit.at(emit.at(source, row, WIDTH), v)) for row in (a, b)]
        for row, result in ((plus, emit.builder.fadd(*pair)), (minus, emit.builder.fsub(*pair))):
            emit.store(result, emit.at(emit.at(target, row, WIDTH), v))


# Those with a number take that many rows at a time, and compile sooner.
stream, gradient = _tile(_filter, _HEIGHTS, "stream"), _tile(_gradient, _HEIGHTS)
filter_4, gradient_4 = _tile(_filter, [4]), _tile(_gradient, [4])
add_4, add_1 = _tile(_filter, [4], "add"), _tile(_filter, [1], "add")
transpose, butterfly = _tile(_transpose), _tile(_butterfly)
