"""The code of matrix products and convolutions, blocked so that their sums stay in registers.

``routines`` wraps each in a function of its own. Sizes are known when the code is written.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchda.jit.ir.array_operations import Product
from torchda.jit.llvm.instructions import INDEX, Array, FunctionBuilder, Size, Value
from torchda.jit.llvm.shuffles import lane_sums

#: The vectors of sums in a block. With those of its operands they fill 16 registers.
SUMS = 12
#: The independent sums that keep both multiply-add units busy.
CHAINS = 8


class Strided(NamedTuple):
    """An operand whose rows lie ``stride`` numbers apart."""

    array: Array
    stride: Size

    def row(self, index: Size) -> Array:
        return self.array.at(index * self.stride)


def blocks(k: FunctionBuilder, count: int, size: int) -> Iterator[tuple[Size, int]]:
    """Loop over ``count`` items in blocks of about ``size``. Yields a block's start and length."""
    number = -(-count // size)
    short, longer = divmod(count, number)
    start = 0
    for length, times in ((short + 1, longer), (short, number - longer)):
        if times == 1:
            yield start, length
        elif times:
            with k.range(start, start + length * times, length) as first:
                yield first, length
        start += length * times


def _positions(k: FunctionBuilder, width: int, first: Size, count: int) -> list[Size]:
    """Return where these vectors of a row start. The last one moves back to end with the row."""
    starts = [(first + v) * k.lanes for v in range(count)]
    last = max(width - k.lanes, 0)
    if width % k.lanes:
        end = starts[-1]
        starts[-1] = min(end, last) if isinstance(end, int) else k.minimum(end, last)
    return starts


def _store(k: FunctionBuilder, row: Array, position: Size, value: Value, count: int) -> None:
    """Write the first ``count`` lanes, or all."""
    if count < k.lanes:
        value = k.narrowed(count).shuffle(value, value, range(count))
    row.set_vector(position, value)


def correlation(
    k: FunctionBuilder, shape: Product, rows: int, w: Strided, x: Array, y: Strided
) -> None:
    """Write one group of a ``Correlation``, with vectors along the positions."""
    vectors = -(-shape.width // k.lanes)
    across = min(vectors, SUMS // min(rows, 4))
    for first_vector, columns in blocks(k, vectors, across):
        positions = _positions(k, shape.width, first_vector, columns)
        for first_row, height in blocks(k, rows, min(SUMS // columns, CHAINS)):
            filters = [w.row(first_row + i) for i in range(height)]
            sums = _correlation_block(k, shape, filters, [x.at(position) for position in positions])
            for i in range(height):
                for v, position in enumerate(positions):
                    parts = [own[i][v][0] for own in sums]
                    _store(k, y.row(first_row + i), position, sum(parts[1:], parts[0]), shape.width)


def _weight_step(shape: Product) -> int:
    """Return how far apart the weights W[g, i, j, t] lie along j."""
    return len(shape.offsets) * (shape.rows if shape.transposed else 1)


def _correlation_block(
    k: FunctionBuilder, shape: Product, filters: list[Array], sources: list[Array]
) -> list[list[list[Array]]]:
    """Apply each filter at each source. Return the cells of the sums, by set, filter and source.

    A block too small to hide the latency of its sums keeps two or more sets of them, to be added.
    """
    taps, w_step = len(shape.offsets), _weight_step(shape)
    sets = max(1, CHAINS // (len(filters) * len(sources)))
    unrolled = next(u for u in range(-(-sets // taps), 0, -1) if shape.inner % u == 0)
    sets = min(sets, unrolled * taps)
    sums = [[[k.cell(0.0) for _ in sources] for _ in filters] for _ in range(sets)]
    with k.range(0, shape.inner, unrolled) as j:
        factors = [row.at(j * w_step) for row in filters]
        inputs = [source.at(j * shape.span) for source in sources]
        for term in range(unrolled * taps):
            later, tap = divmod(term, taps)
            offset = later * shape.span + shape.offsets[tap]
            _accumulate(sums[term % sets], factors, later * w_step + tap, inputs, offset)
    return sums


def _accumulate(
    sums: list[list[Array]], factors: list[Array], entry: int, inputs: list[Array], position: int
) -> None:
    values = [source.vector(position) for source in inputs]
    for own, row in zip(sums, factors, strict=True):
        factor = row[entry]
        for total, value in zip(own, values, strict=True):
            total[0] += factor * value


def _dots(
    k: FunctionBuilder, left: Sequence[Array], right: Sequence[Array], width: int
) -> list[list[Value]]:
    """Return for each pair of rows a vector whose lanes add up to their inner product."""
    sums = [[k.cell(0.0) for _ in right] for _ in left]

    def add(position: Size, mask: Value | None = None) -> None:
        def load(row: Array) -> Value:
            value = row.vector(position)
            return value if mask is None else k.where(mask, value, 0.0)

        factors = list(map(load, left))
        for j, row in enumerate(right):
            value = load(row)
            for own, factor in zip(sums, factors, strict=True):
                own[j][0] += factor * value

    whole = width // k.lanes * k.lanes
    with k.range(0, whole, k.lanes) as position:
        add(position)
    if whole < width:
        add(whole, k.lanes_below(k.like(width - whole, INDEX)))
    return [[total[0] for total in own] for own in sums]


def inner_products(
    k: FunctionBuilder, shape: Product, rows: int, y: Strided, x: Array, w: Strided
) -> None:
    """Write one group of ``InnerProducts``, with vectors along the sums."""
    taps, w_step = len(shape.offsets), _weight_step(shape)
    offsets = k.constants(list(shape.offsets))
    tall = 1 if rows == 1 else 3
    with k.range(taps) as tap:
        for first_column, columns in blocks(k, shape.inner, CHAINS if rows == 1 else SUMS // tall):
            right = [x.at((first_column + j) * shape.span + offsets[tap]) for j in range(columns)]
            for first_row, height in blocks(k, rows, tall):
                left = [y.row(first_row + i) for i in range(height)]
                for i, sums in enumerate(_dots(k, left, right, shape.width)):
                    row = w.row(first_row + i).at(first_column * w_step + tap)
                    for j in range(0, columns, k.lanes):
                        part = sums[j : j + k.lanes]
                        _scatter(k, row.at(j * w_step), w_step, lane_sums(k, part), len(part))


def _scatter(k: FunctionBuilder, row: Array, step: int, value: Value, count: int) -> None:
    if step == 1:
        _store(k, row, 0, value, count)
        return
    for lane in range(count):
        row.set_vector(lane * step, k.narrowed(1).shuffle(value, value, [lane]))
