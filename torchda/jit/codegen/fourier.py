"""The code of Fourier transforms of any length, on separate real and imaginary parts.

It is Stockham's algorithm with mixed radices, and Bluestein's where the length has a large prime
factor. ``routines`` wraps each transform in a function of its own.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchda.jit.ir.array_operations import Fourier, RealFourier
from torchda.jit.llvm.instructions import Array, FunctionBuilder, Size, Value
from torchda.jit.llvm.shuffles import transposed

#: The largest prime whose transform is written out.
MAX_RADIX = 31


class Pair(NamedTuple):
    """A complex number in each lane."""

    re: Value
    im: Value

    def plus(self, other: Pair) -> Pair:
        return Pair(self.re + other.re, self.im + other.im)

    def minus(self, other: Pair) -> Pair:
        return Pair(self.re - other.re, self.im - other.im)

    def times(self, re: Value | float, im: Value | float) -> Pair:
        return Pair(self.re * re - self.im * im, self.re * im + self.im * re)

    def turned(self, turns: float) -> Pair:
        """Multiply by exp(-2πi turns)."""
        if turns in (0, 0.25):
            return Pair(self.im, -self.re) if turns else self
        root = cmath.exp(-2j * math.pi * turns)
        return self.times(root.real, root.imag)


def _on(k: FunctionBuilder, array: Array) -> Array:
    """Return the array as a builder of another vector width sees it."""
    return Array(Value(k, "ptr", array.pointer.name), k.scalar)


class Split(NamedTuple):
    """Complex numbers in two arrays."""

    re: Array
    im: Array

    def at(self, index: Size) -> Split:
        return Split(self.re.at(index), self.im.at(index))

    def swapped(self) -> Split:
        """Exchanging the parts before and after a transform inverts its direction."""
        return Split(self.im, self.re)

    def load(self, k: FunctionBuilder, index: Size) -> Pair:
        return Pair(_on(k, self.re).vector(index), _on(k, self.im).vector(index))

    def store(self, k: FunctionBuilder, index: Size, value: Pair) -> None:
        self.re.set_vector(index, value.re)
        self.im.set_vector(index, value.im)


class Interleaved(NamedTuple):
    """Real numbers, taken in pairs as complex ones: the real part first, unless ``exchanged``."""

    array: Array
    exchanged: bool = False

    def swapped(self) -> Interleaved:
        return Interleaved(self.array, not self.exchanged)

    def load(self, k: FunctionBuilder, index: Size) -> Pair:
        both = _on(k.narrowed(2 * k.lanes), self.array).vector(2 * index)
        even, odd = (k.shuffle(both, both, range(first, 2 * k.lanes, 2)) for first in (0, 1))
        return Pair(odd, even) if self.exchanged else Pair(even, odd)

    def store(self, k: FunctionBuilder, index: Size, value: Pair) -> None:
        even, odd = (value.im, value.re) if self.exchanged else value
        lanes = [lane // 2 + lane % 2 * k.lanes for lane in range(2 * k.lanes)]
        self.array.set_vector(2 * index, k.narrowed(2 * k.lanes).shuffle(even, odd, lanes))


Memory = Split | Interleaved


def _table(k: FunctionBuilder, values: np.ndarray) -> Split:
    return Split(k.constants(values.real.ravel()), k.constants(values.imag.ravel()))


def _butterfly(x: Sequence[Pair]) -> list[Pair]:
    """Return the transform of a few numbers: by halves if their count is even, else by symmetry."""
    n, half = len(x), len(x) // 2
    if n % 2 == 0:
        even = _butterfly(x[::2])
        odd = [value.turned(p / n) for p, value in enumerate(_butterfly(x[1::2]))]
        return [*map(Pair.plus, even, odd), *map(Pair.minus, even, odd)]
    sums = [x[q].plus(x[n - q]) for q in range(1, half + 1)]
    differences = [x[q].minus(x[n - q]) for q in range(1, half + 1)]
    y = [x[0]] * n
    for value in sums:
        y[0] = y[0].plus(value)
    for p in range(1, half + 1):
        angles = [2 * math.pi * (p * q % n) / n for q in range(1, half + 1)]
        cosines = x[0].plus(_combined(sums, list(map(math.cos, angles))))
        sines = _combined(differences, list(map(math.sin, angles))).turned(0.25)
        y[p], y[n - p] = cosines.plus(sines), cosines.minus(sines)
    return y


def _combined(values: Sequence[Pair], weights: Sequence[float]) -> Pair:
    first, *later = (Pair(v.re * c, v.im * c) for v, c in zip(values, weights, strict=True))
    for term in later:
        first = first.plus(term)
    return first


def radices(n: int) -> list[int] | None:
    """Return the radix of each pass, even ones first, or ``None`` if a prime is too large."""
    twos = (n & -n).bit_length() - 1
    passes = -(-twos // 3)
    found = [2 ** (twos // passes + (i < twos % passes)) for i in range(passes)]
    n >>= twos
    for prime in range(3, MAX_RADIX + 1, 2):
        while n % prime == 0:
            found.append(prime)
            n //= prime
    return (found or [1]) if n == 1 else None


def _padded_length(n: int) -> int:
    """Return the length of the convolution that Bluestein's algorithm takes for ``n``."""
    if radices(n):
        return n
    # The least length from 2 n - 1 on that is 1, 3 or 5 times a power of 2.
    return min(odd << ((2 * n - 2) // odd).bit_length() for odd in (1, 3, 5))


def _vectors(k: FunctionBuilder, count: int, most: int) -> Iterator[tuple[FunctionBuilder, Size]]:
    """Loop over ``count`` numbers by vectors. The last one overlaps the one before, if it must."""
    narrow = k.narrowed(1 << (min(count, most, k.lanes).bit_length() - 1))
    if count == narrow.lanes:
        yield narrow, 0
        return
    with k.range(0, count, narrow.lanes) as start:
        yield narrow, k.minimum(start, count - narrow.lanes) if count % narrow.lanes else start


def _twiddles(k: FunctionBuilder, radix: int, left: int) -> Split:
    """Return exp(-2πi p j / (radix left)) at [p - 1, j], for 0 < p < radix and j < left."""
    turns = np.outer(np.arange(1, radix), np.arange(left)) / (radix * left)
    return _table(k, np.exp(-2j * np.pi * turns))


def _pass(k: FunctionBuilder, x: Memory, y: Memory, radix: int, left: int, run: int) -> None:
    """Write one pass, from x[q, j, i] to y[j, p, i], with vectors along i.

    The indices q and p run up to ``radix``, j up to ``left``, and i up to ``run``.
    """
    twiddles = _twiddles(k, radix, left)
    with k.range(left) as j:
        for v, i in _vectors(k, run, k.lanes):
            source, target = j * run + i, j * (radix * run) + i
            out = _butterfly([x.load(v, source + q * left * run) for q in range(radix)])
            for p, value in enumerate(out):
                if p and left > 1:
                    value = value.times(*(_on(v, part)[j + (p - 1) * left] for part in twiddles))
                y.store(v, target + p * run, value)


def _pass_without_runs(k: FunctionBuilder, x: Memory, y: Memory, radix: int, left: int) -> None:
    """As ``_pass`` where ``run`` is 1. Vectors go along j, and are transposed to be stored."""
    twiddles = _twiddles(k, radix, left)
    for v, j in _vectors(k, left, radix & -radix):  # the lanes must divide the radix
        first, *later = _butterfly([x.load(v, j + q * left) for q in range(radix)])
        out = [first, *(z.times(*twiddles.load(v, j + p * left)) for p, z in enumerate(later))]
        for p in range(0, radix, v.lanes):
            re, im = (transposed(v, part) for part in zip(*out[p : p + v.lanes], strict=True))
            for lane, value in enumerate(map(Pair, re, im)):
                y.store(v, j * radix + (lane * radix + p), value)


def _stockham(
    k: FunctionBuilder, x: Memory, y: Memory, n: int, inner: int, spare: Sequence[Split]
) -> None:
    passes, left, run = radices(n), n, inner
    assert passes is not None
    for index, radix in enumerate(passes):
        target = y if index == len(passes) - 1 else spare[index % 2]
        left //= radix
        if run == 1:
            _pass_without_runs(k, x, target, radix, left)
        else:
            _pass(k, x, target, radix, left, run)
        x, run = target, run * radix


def _scale_rows(k: FunctionBuilder, x: Memory, y: Memory, factors: np.ndarray, inner: int) -> None:
    table = _table(k, factors.repeat(inner))
    for v, i in _vectors(k, len(factors) * inner, k.lanes):
        y.store(v, i, x.load(v, i).times(*table.load(v, i)))


def _buffer_length(n: int, inner: int) -> int:
    # An odd number of cache lines keeps the buffers from sharing the same sets of the cache.
    return (-(-_padded_length(n) * inner // 16) | 1) * 16


def _buffers(work: Array, n: int, inner: int, count: int) -> list[Split]:
    size = _buffer_length(n, inner)
    return [Split(work.at(2 * i * size), work.at((2 * i + 1) * size)) for i in range(count)]


def _transform(
    k: FunctionBuilder, x: Memory, y: Memory, n: int, inner: int, spare: Sequence[Split]
) -> None:
    """Write the forward transform along the first axis of ``(n, inner)``."""
    if radices(n):
        _stockham(k, x, y, n, inner, spare)
    else:
        _bluestein(k, x, y, n, inner, spare)


def _bluestein(
    k: FunctionBuilder, x: Memory, y: Memory, n: int, inner: int, spare: Sequence[Split]
) -> None:
    """Write the transform as a convolution with a chirp, padded to a length of small factors."""
    size, (a, b, *spare) = _padded_length(n), spare
    chirp = np.exp(-1j * np.pi * (np.arange(n) ** 2 % (2 * n)) / n)
    response = np.concatenate([chirp, np.zeros(size - 2 * n + 1), chirp[:0:-1]]).conj()
    _scale_rows(k, x, a, chirp, inner)
    for v, i in _vectors(k, (size - n) * inner, k.lanes):
        a.store(v, i + n * inner, Pair(v.like(0.0, v.real), v.like(0.0, v.real)))
    _stockham(k, a, b, size, inner, spare)
    _scale_rows(k, b, a, np.fft.fft(response) / size, inner)
    _stockham(k, a.swapped(), b.swapped(), size, inner, spare)
    _scale_rows(k, b, y, chirp, inner)


def work_size(operation: Fourier | RealFourier) -> int:
    """Return how many numbers of working memory a transform takes."""
    if isinstance(operation, Fourier):
        return 8 * _buffer_length(operation.n, operation.inner)
    return 10 * _buffer_length(operation.n // 2, 1)


def complex_transform(
    k: FunctionBuilder, operation: Fourier, re: Array, im: Array, result: Array, work: Array
) -> None:
    n, inner = operation.n, operation.inner
    x, y = Split(re, im), Split(result, result.at(operation.length // 2))
    if operation.inverse:
        x, y = x.swapped(), y.swapped()
    spare = _buffers(work, n, inner, 4)
    with k.range(0, operation.length // 2, n * inner) as start:
        _transform(k, x.at(start), y.at(start), n, inner, spare)


def _mix_mirrored(k: FunctionBuilder, x: Split, y: Split, a: np.ndarray, b: np.ndarray) -> None:
    """Write y_j = a_j x_j + b_j conj(x_{h - j}) for 0 < j < h, where h is the length of ``a``."""
    half, own, mirrored = len(a), _table(k, a), _table(k, b)
    # Starting at 0 keeps the vectors aligned. That entry is overwritten afterward.
    for v, j in _vectors(k, half, k.lanes):
        far = x.load(v, half - (v.lanes - 1) - j)
        re, im = (v.shuffle(part, part, range(v.lanes - 1, -1, -1)) for part in far)
        near, c = x.load(v, j).times(*own.load(v, j)), mirrored.load(v, j)
        y.store(v, j, Pair(near.re + re * c.re + im * c.im, near.im + re * c.im - im * c.re))


def real_transform(
    k: FunctionBuilder, operation: RealFourier, real: Array, modes: Split, work: Array
) -> None:
    """Transform the even and the odd points as one complex row of half the length."""
    n, half, one = operation.n, operation.n // 2, k.narrowed(1)
    z, *spare = _buffers(work, half, 1, 5)
    turn = 1j * np.exp(-2j * np.pi * np.arange(half) / n)
    a, b = operation.interior * (1 - turn) / 2, operation.interior * (1 + turn) / 2
    with k.range(operation.outer) as row:
        x, y = Interleaved(real.at(row * n)), modes.at(row * (half + 1))
        if operation.inverse:
            _mix_mirrored(k, y, z, a.conj(), b.conj())
            first, last = (y.load(one, j).re * operation.edge for j in (0, half))
            z.store(one, 0, Pair(first + last, first - last))
            _transform(k, z.swapped(), x.swapped(), half, 1, spare)
        else:
            _transform(k, x, z, half, 1, spare)
            _mix_mirrored(k, z, y, a, b)
            (even, odd), zero = z.load(one, 0), one.like(0.0, one.real)
            y.store(one, 0, Pair((even + odd) * operation.edge, zero))
            y.store(one, half, Pair((even - odd) * operation.edge, zero))
