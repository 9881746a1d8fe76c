"""Make a ``Table`` of a text, for ``selection``.

``decoding`` gives the lines and ``sniffing`` their layout. Cells are split only on request.
"""

from __future__ import annotations

import itertools
import re
from array import array
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from torchda.core.warning import warn
from torchda.files.numerals import NO_VALUE, unmarked
from torchda.files.options import Format
from torchda.files.table import SAMPLE, Cells, Table, as_keys, shown
from torchda.files.text import fixed_width
from torchda.files.text.decoding import (
    AROUND_TIMESTAMPS,
    MAX_COLUMNS,
    SPACED,
    decoded,
    is_value,
    split,
    split_rows,
    to_lines,
)
from torchda.files.text.sniffing import (
    FORMAT_CODE,
    LETTERED,
    Row,
    TextLayout,
    filled_width,
    sniff,
    without_comment_mark,
)
from torchda.files.time.detection import names_time


def read_text(content: str | bytes, source: str, wanted: list[str], form: Format) -> Table:
    """Return the table in a text or its bytes. ``wanted`` names help to tell its header."""
    header = form.header
    if header is not None and not (isinstance(header, int) and (header > 0 or header is False)):
        raise ValueError(f"header must be a row's number, counted from 1, or False, not {header!r}")
    guessed = False
    if isinstance(content, bytes):
        content, guessed = decoded(content, source, form.encoding, wanted)
    lines = to_lines(content, source)
    for row in as_keys(form.skip):
        if not isinstance(row, int | np.integer) or not 1 <= abs(int(row)) <= len(lines):
            raise ValueError(f"skip has {row!r}, but the rows of {source} are 1 to {len(lines):,}")
        lines[row - 1 if row > 0 else row] = "#"  # a comment, so that later rows keep their numbers
    layout = _checked_layout(
        lines, source, wanted, form.separator, None if header is True else header
    )
    layout = _with_marked_values(layout, source, form.mark_list)
    if layout.separator in SPACED:
        layout = _fixed_widths(lines, layout) or layout
    table = _table(lines, source, layout)
    # Western text seldom has three letters in a row that are not ASCII.
    if guessed and re.search(r"[^\0-\x7f]{3}|\ufffd", " ".join([*table.headings, *table.units])):
        warn(f"{source} is not Unicode, and its names look garbled: pass encoding=")
    table.remark += " It was read as cp1252: see encoding=." if guessed else ""
    return table


def _checked_layout(
    lines: list[str],
    source: str,
    wanted: Collection[str],
    separator: str | None,
    header: int | bool | None,
) -> TextLayout:
    """Return the layout of these lines, or raise if they hold no table within the limits."""
    if header and not 1 <= header <= len(lines):
        raise ValueError(f"header is {header}, but the rows of {source} are 1 to {len(lines):,}")
    if header and not without_comment_mark(lines[header - 1]).strip():
        raise ValueError(f"header is {header}, but that row of {source} is empty")
    if max(map(len, lines[:SAMPLE])) > 40 * MAX_COLUMNS:
        raise ValueError(f"{source} has a line past the limit of {40 * MAX_COLUMNS:,} characters")
    found = sniff(lines, wanted, separator, header)
    if found is None:
        if not any(line.strip() for line in lines):
            raise ValueError(f"{source} is empty")
        raise ValueError(
            f"{source} has no rows of numbers. If it does, name its separator=, or the row of its "
            "header="
        )
    if found.width > MAX_COLUMNS:
        raise ValueError(f"{source} is past the limit of {MAX_COLUMNS:,} columns")
    return found


def _with_marked_values(layout: TextLayout, source: str, marks: Sequence[str]) -> TextLayout:
    """Start the data at a number with a quality mark, which looked like a unit such as "10m"."""
    for position, (index, cells) in enumerate(layout.notes):
        if any(unmarked(cell, marks) != cell for cell in cells):
            return layout._replace(notes=layout.notes[:position], start=index)
        first = cells[0]
        if layout.width == 1 and LETTERED.fullmatch(first) and not FORMAT_CODE.fullmatch(first):
            warn(
                f"{source}, row {index + 1}: {first!r} was taken for a unit. If it is a value, "
                "name its quality mark in marks="
            )
    return layout


def _table(lines: list[str], source: str, layout: TextLayout) -> Table:
    headings = layout.header[1] if layout.header else [""] * layout.width
    where = f"row {layout.header[0] + 1}" if layout.header else "no row"
    remark = f" The header was found in {where}: see header= and separator=."
    body = _Body(lines, source, layout, len(headings))
    return Table(
        source,
        headings,
        body.fetch,
        units=_units(layout, len(headings)),
        separator=layout.separator,
        remark=remark,
        empty_rows=body.empty_rows,
    )


def _fixed_widths(lines: list[str], layout: TextLayout) -> TextLayout | None:
    """Where aligned rows leave cells blank, rewrite them with tabs and return their new layout."""

    def data(separator: str) -> Iterator[Row]:
        rows = split_rows(lines, separator, layout.start)
        return (row for row in rows if row[1][0][:1].isdigit() or any(map(is_value, row[1])))

    header = layout.header
    width = len(header[1]) if header else layout.width
    # A time of day that was cut from its date can make up for a blank cell.
    cut, whole = (
        split(lines[layout.start], mark) for mark in (layout.separator, AROUND_TIMESTAMPS)
    )
    stamped = header and len(cut) > len(whole) and sum(map(names_time, header[1])) < 2
    rows = itertools.chain(layout.notes, data(layout.separator))
    if not stamped and all(len(cells) == width for _, cells in rows):
        return None
    readings = (
        (separator, fixed_width.columns((lines[index], cells) for index, cells in data(separator)))
        for separator in dict.fromkeys([layout.separator, *SPACED])
    )
    if (found := _headed(lines[header[0]] if header else None, readings)) is None:
        return None
    separator, extents, headings = found
    notes = [(i, fixed_width.placed(lines[i], cells, extents)) for i, cells in layout.notes]
    for index, cells in data(separator):
        lines[index] = "\t".join(fixed_width.placed(lines[index], cells, extents))
    header = header and (header[0], headings)
    width = len(extents)
    return layout._replace(separator="\t", header=header, notes=notes, width=width, needed=width)


def _headed(
    line: str | None, readings: Iterable[tuple[str, fixed_width.AlignedColumns | None]]
) -> tuple[str, list[fixed_width.Span], list[str]] | None:
    """Return the first reading that has the header's names above it, or else as many columns."""
    line = line and without_comment_mark(line).rjust(len(line)).removesuffix(" |")
    counted = None
    for separator, columns in readings:
        if columns is None:
            continue
        if line is None:
            return separator, columns.extents, []
        # Fewer names come first, lest a word of a name pass for a column that is all blank.
        for names in sorted((split(line, mark) for mark in SPACED), key=len):
            if named := columns.under(line, names):
                return separator, *named
            if len(names) == len(columns.extents):
                counted = counted or (separator, columns.extents, names)
    return counted


def _units(layout: TextLayout, width: int) -> list[str]:
    """Return the units in the first row below the header that can hold them, if there is one."""
    spaced = layout.separator in SPACED
    for _, cells in layout.notes:
        formats = all(map(FORMAT_CODE.fullmatch, cells)) and any(c[0].isdigit() for c in cells)
        if not formats and (len(cells) == width or (not spaced and len(cells) > 1)):
            bare = [re.sub(r"^[(\[](.*)[)\]]$|^-$|^units?:?$", r"\1", c, flags=re.I) for c in cells]
            return [*bare, *[""] * width][:width]
    return []


class _Body:
    """The rows of data, split anew for each request so that only the wanted columns are held."""

    def __init__(self, lines: Sequence[str], source: str, layout: TextLayout, width: int) -> None:
        self.lines, self.source, self.layout, self.width = lines, source, layout, width
        self.needed = width if layout.separator in SPACED else min(layout.needed, width)
        self.repeated = [row[1] for row in (layout.header, *layout.notes) if row]
        self.empty_rows: list[int] = []

    def fetch(self, positions: Sequence[int], most: int | None) -> Cells:
        """Return the cells of these columns, in at most ``most`` rows. See ``Table.fetch``."""
        rows = split_rows(self.lines, self.layout.separator, self.layout.start)
        kept: list[str] = []
        numbers, footer, noted = array("q"), [], []
        for index, cells in itertools.islice(rows, most):
            if cells in self.repeated:  # as where files were joined
                continue
            if self.width > 1 and not cells[0][:1].isdigit() and self._is_prose(cells):
                footer.append(index)
                continue
            if len(cells) > self.width and self._ends_in_note(cells):
                noted.append(index)
                cells = cells[: self.width]
            if len(cells) != self.width:
                cells = self._fitted(index, cells)
            numbers.append(index + 1)
            kept += [cells[position] for position in positions]
        if footer and most is None:
            warn(
                f"{self.source}, row {footer[0] + 1}: {shown(self.lines[footer[0]])} holds no "
                f"values and was passed over ({len(footer):,} such rows). To agree, pass skip="
            )
        if noted and most is None:
            warn(
                f"{self.source}, row {noted[0] + 1}: {shown(self.lines[noted[0]])} ends in a note, "
                f"which was passed over ({len(noted):,} such rows). Its values were read"
            )
        if not numbers:
            raise ValueError(f"{self.source} has no rows of numbers")
        self.empty_rows[:] = (
            row
            for gap in np.flatnonzero(np.diff(numbers) > 1)
            for row in range(numbers[gap] + 1, numbers[gap + 1])
            if not any(mark.isalnum() or mark in "#%!" for mark in self.lines[row - 1])
        )
        table = np.array(kept, dtype=object).reshape(len(numbers), len(positions))
        return list(table.T), lambda row: f"row {numbers[row]}"

    def _is_prose(self, cells: Sequence[str]) -> bool:
        lone = filled_width(cells) == 1 and cells[0].lower() not in NO_VALUE
        return not any(map(is_value, cells)) and (len(cells) != self.width or lone)

    def _ends_in_note(self, cells: Sequence[str]) -> bool:
        """Whether the surplus cells are words after the last value, so that none has shifted."""
        last, first, *rest = cells[self.width - 1 :]
        worded = re.match(r"[(\[]?[^\W\d_]{3}", first) and first.lower() not in NO_VALUE
        # A later number may be a value that the word has displaced.
        displaced = any(map(is_value, rest))
        ended = is_value(last) or last.lower() in NO_VALUE
        return bool(worded) and ended and not displaced and not is_value(first)

    def _fitted(self, index: int, cells: list[str]) -> list[str]:
        """Let a row omit or add empty cells at its end, unless values may have shifted."""
        if len(cells) < self.needed or filled_width(cells) > self.width:
            header = self.layout.header
            other = f"the header in row {header[0] + 1} has" if header else "other rows have"
            raise ValueError(
                f"{self.source}, row {index + 1}: {shown(self.lines[index])} has {len(cells)} "
                f"cells, but {other} {self.width}. Correct it or leave it out with skip=; or pass "
                "the right separator=, or header= with the header's row or False"
            )
        return cells + [""] * (self.width - len(cells))
