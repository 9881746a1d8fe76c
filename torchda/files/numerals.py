"""Numbers as people write them, and the marks of missing values.

``records`` and ``time`` parse columns with it, and ``text`` tells values from headings.
"""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchda.core.warning import warn
from torchda.files.table import Column

#: Text that always means "not observed", in lower case.
NO_VALUE = frozenset(
    [
        "",
        *"na n/a n.a. #n/a #na <na> nan -nan nat null none missing - -- --- . .. ... ? – —".split(),
    ]
)

#: Signs after a number that tell its quality. Letters are not among them: 5k and 12S are not 5
#: and 12.
QUALITY_MARKS = "*#†‡"

_GAPS = " '’"
_SIGNS = str.maketrans("−–‒Dd", "---ee")
_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
#: 99, 99.9, 999, 9999.99 and so on.
_NINES = [10.0**whole - 10.0**-part for whole in range(2, 9) for part in range(4)]
_FILLS = np.array(
    [
        *_NINES,
        *(-value for value in _NINES),
        *(-0.99, -9.9, -9.99, -9.999, -888, -6999, -7777, -7999, -8888),
        *(-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31),
    ]
)


def number(text: str, decimal: str) -> float | None:
    """Return the value of a numeral with this decimal mark, or ``None`` if it is none."""
    if not text.isascii():
        # Full-width digits are digits, but a raised one marks a power or a footnote.
        if re.search("[¹²³⁰-₉]", text):
            return None
        text = unicodedata.normalize("NFKC", text)
    text = text.translate(_SIGNS)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-\d{decimal}]", "", text)
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether the text is a numeral with either decimal mark."""
    return number(text, ".") is not None or number(text, ",") is not None


def unmarked(text: str, marks: Sequence[str] = ()) -> str:
    """Return a numeral without the quality marks after it, and any other text as it is."""
    bare = text.rstrip(QUALITY_MARKS + " ")
    for mark in marks:
        if bare.endswith(mark):
            rest = bare.removesuffix(mark).rstrip(QUALITY_MARKS + " ")
            if is_number(rest):
                return rest
    return bare if bare != text and is_number(bare) else text


def endings(column: Column, marks: Sequence[str]) -> list[str]:
    """Return what may follow a column's numbers: the user's marks, and the column's own unit."""
    is_word = re.match(r"[^\W\d]|[%°]", column.unit)
    return [*marks, column.unit] if is_word else list(marks)


def evident_marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks shown by cells that can be read in one way only."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            readable = [mark for mark in ".," if number(cell, mark) is not None]
            marks.update(readable if len(readable) == 1 else ())
    return marks


class Numerals:
    """Reads the numbers of one table.

    Args:
        decimal: The decimal mark, if the user gave it.
        separator: The table's, which makes one mark likelier.
        sample: Columns whose numbers settle what ``1,234`` means in another.
        quality: The quality marks that the user named.
    """

    def __init__(
        self,
        decimal: str | None,
        separator: str,
        sample: Sequence[Column],
        quality: Sequence[str] = (),
    ) -> None:
        self.decimal, self.separator, self.quality = decimal, separator, quality
        texts = (column.cells for column in sample if column.cells.dtype == object)
        self.marks = evident_marks(cell for cells in texts for cell in cells)

    def read(self, column: Column, missing: Sequence[Any] = ()) -> np.ndarray:
        """Return floats, with NaN for blanks and for the values and words in ``missing``."""
        cells = column.cells
        if cells.dtype.kind in "mMc":
            raise column.error(0, "is not a real number: leave the column out of columns=")
        values = self._parsed(column, missing) if cells.dtype == object else cells
        values = values.astype(np.float32 if values.dtype == np.float32 else np.float64)
        for fill in missing:
            if (value := _fill_value(fill)) is not None:
                # A fill value that once passed through single precision is no longer exact.
                with np.errstate(over="ignore"):
                    values[(values == value) | (values == np.float32(value))] = np.nan
        infinite = np.isinf(values).reshape(len(values), -1).any(1)
        if infinite.any():
            raise column.error(
                infinite, "is not finite. If it means no value, pass missing=['inf']"
            )
        return values

    def _parsed(self, column: Column, missing: Sequence[Any]) -> np.ndarray:
        words = NO_VALUE | {fill.strip().lower() for fill in missing if isinstance(fill, str)}
        cells = ["" if cell.lower() in words else cell for cell in column.cells]
        text = "\0".join(cells)
        if any(mark in text for mark in (*QUALITY_MARKS, *endings(column, self.quality))):
            cells = self._unmarked(column, cells, words)
            text = "\0".join(cells)
        decimal = self.decimal or self._mark(column, cells, text)
        if not re.search(rf"[^-+0-9eE\0{decimal}]", text):
            plain = text.replace(",", ".").split("\0")
            with contextlib.suppress(ValueError):
                return np.fromiter((float(cell or "nan") for cell in plain), float, len(cells))
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if cell and (value := number(cell, decimal)) is not None:
                values[row] = value
            elif cell.lower().lstrip("+-") in ("inf", "infinity"):
                values[row] = float(cell)
            elif cell:
                raise column.error(row, _why_no_number(cell, decimal))
        return values

    def _unmarked(self, column: Column, cells: list[str], words: frozenset[str]) -> list[str]:
        """Take off the quality marks, and warn of those that the user did not name."""
        absent, allowed = words - {""}, endings(column, self.quality)
        bare = [
            "" if cell.rstrip(QUALITY_MARKS).lower() in absent else unmarked(cell, allowed)
            for cell in cells
        ]
        named = "".join(self.quality)
        unnamed = {
            row: signs
            for row, (cell, digits) in enumerate(zip(cells, bare, strict=True))
            if digits and (signs := set(cell[len(digits) :]) & set(QUALITY_MARKS) - set(named))
        }
        if unnamed:
            row, marks = min(unnamed), sorted(set().union(*unnamed.values()))
            warn(
                f"{column.at(row)}: {cells[row]!r} has a quality mark, and was read as {bare[row]} "
                f"({len(unnamed):,} such values). To agree, pass marks={[*self.quality, *marks]}"
            )
        return bare

    def _mark(self, column: Column, cells: list[str], text: str) -> str:
        """Return the column's decimal mark: by its own cells, else by the rest of the table."""
        used = [mark for mark in ".," if mark in text]
        if not used:
            return "."
        own = next(filter(None, (evident_marks([cell]) for cell in cells)), None)
        if len(marks := own or self.marks) == 1:
            return next(iter(marks))
        # Every mark now has three digits after it. Bare numbers beside them hint at thousands.
        bare = any(cell.lstrip("-").isdigit() for cell in cells)
        if used == ["."] and not marks and not (bare and self.separator == ";"):
            return "."
        if used == [","] and not marks and not bare and self.separator == ";":
            return ","
        marked = [is_number(cell) and ("." in cell or "," in cell) for cell in cells]
        if not any(marked):
            return "."
        problem = "may have a decimal mark or a thousands separator"
        raise column.error(marked, f"{problem}: pass decimal='.' or decimal=','")


def _fill_value(fill: Any) -> float | None:
    """Return an entry of ``missing`` as a number, or ``None`` if it is a word."""
    try:
        return float(fill)
    except ValueError:
        return number(fill, ",")


def _why_no_number(cell: str, decimal: str) -> str:
    """Return the problem with a cell that was not read, and its remedy."""
    if is_number(cell):
        return f"is not a number with the decimal mark {decimal!r}: correct it, or pass decimal="
    if re.fullmatch(r"\([\d.,]+\)|[\d.,]+ ?(?:[-−]|° ?[NSEW])", cell):
        return "may have a sign that is not read here: write -1.5 or 1.5"
    if (ending := re.fullmatch(r"(.*\d) ?(\D{1,20})", cell)) and is_number(ending[1]):
        return (
            f"is not a number. If {ending[2]!r} is no sign, factor or other unit, pass "
            f"marks=[{ending[2]!r}] to read it as {ending[1]}; else correct it, or name it in "
            "missing="
        )
    return (
        f"is not a number. If it means no value, pass missing=[{cell[:60]!r}]; else correct it, "
        "or leave out its column"
    )


def warn_of_fills(column: Column, values: np.ndarray) -> None:
    """Warn of a usual fill value that stands apart from the rest of ``(rows, ...)`` values."""
    distinct = np.unique(values[~np.isnan(values)]).astype(float)
    usual = np.isin(distinct.clip(-1e30, 1e30).astype(np.float32), _FILLS.astype(np.float32))
    # Huge powers of ten, such as 1e20, and NetCDF's own 9.97e36 are usual too.
    powers = np.log10(np.abs(distinct).clip(1))
    usual |= (powers > 9.5) & (np.abs(powers - powers.round()) < 0.002) | (powers > 36)
    rest, apart = distinct[~usual], distinct[usual]
    if len(rest):
        # From -999 down it is enough to lie outside the rest; others must by half its range.
        gaps = np.maximum(rest[0] - apart, apart - rest[-1])
        apart = apart[gaps > np.where(apart <= -999, 0, (rest[-1] - rest[0]) / 2)]
    if len(apart):
        found = (values == apart[0]).reshape(len(values), -1)
        fills = ", ".join(
            f"{value:.10g}" if abs(value) < 1e10 else f"{value:.8g}" for value in apart[:4]
        )
        warn(
            f"{column.at(int(found.any(1).argmax()))}: {fills.partition(',')[0]} looks like a fill "
            f"value ({found.sum():,} in all), but was read as a measurement. If it means no "
            f"value, pass missing=[{fills}]"
        )


def blank(column: Column) -> np.ndarray:
    """Return which cells hold nothing."""
    if column.cells.dtype == object:
        return np.array([cell.lower() in NO_VALUE for cell in column.cells], dtype=bool)
    return np.asarray(column.cells != column.cells)
