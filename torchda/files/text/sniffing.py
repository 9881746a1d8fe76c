"""Find a text table's separator, header and first row of data, for ``reader``.

The first rows are read with each candidate separator, and the reading with the best score wins.
Anything may stand above the header. Below it, a row is passed over only if it holds no number.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from torchda.files.numerals import NO_VALUE, is_number
from torchda.files.table import SAMPLE, folded, split_brackets
from torchda.files.text.decoding import (
    AROUND_TIMESTAMPS,
    SPACED,
    WHITESPACE,
    WIDE,
    is_value,
    split,
    split_rows,
    uncommented,
)
from torchda.files.time.detection import names_time

#: A bonus to each separator's score. It is less for commas and blanks, which occur inside cells.
_SEPARATORS = {
    "\t": 0.3,
    ";": 0.3,
    "|": 0.3,
    ",": 0.1,
    WHITESPACE: 0.02,
    AROUND_TIMESTAMPS: 0.01,
    WIDE: 0,
}
_SPELLINGS = {
    "tab": "\t",
    "\\t": "\t",
    "whitespace": WHITESPACE,
    "space": WHITESPACE,
    "\\s+": WHITESPACE,
}
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%^²³µμ].*|.* since .*|deg.*|units?|utc|y{2,4}.?mm.*|dd.mm.*|hh:mm.*|1|-|"
    r"[kcmn]?(m|g|s|l|pa|w|v)|hpa|m?bar|k|c|f|h|d|ft|mi|kn|cfs|pp[mbt]|psu|sec|min|yr|mo|dy|hr|mn|"
    r"counts?|thousands|percent|celsius|kelvin|meters|metres|seconds|ts|rn|avg|smp|tot"
)
FORMAT_CODE = re.compile(r"\d*[sdn]")  # the second row of a USGS file
LETTERED = re.compile(r"[-+]?\d+(?:[.,]\d+)? ?[^\W\d]{1,3}")  # a marked value, or a unit
#: How many rows above the data the header is looked for.
_HEADER_REACH = 40

Row = tuple[int, list[str]]


class TextLayout(NamedTuple):
    """One reading of a text. A ``Row`` is the index of a line and its cells."""

    separator: str
    score: float
    header: Row | None
    #: The rows between the header and the data, and the index of the data's first line.
    notes: list[Row]
    start: int
    #: How many cells a row usually has, and how many it needs to reach the last column of values.
    width: int
    needed: int


def filled_width(cells: Sequence[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _is_note(cells: Sequence[str]) -> bool:
    """Whether a row can be one of units or formats, and cannot be one of data."""
    words = [c for c in cells if c.lower() not in NO_VALUE and not is_value(c)]
    values = {cell for cell in cells if is_value(cell)}
    # The unit of a pure number is "1".
    return bool(words) and (not values or (values == {"1"} and any(map(_is_unit, words))))


def _is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell.lower()[:40]) is not None and not split_brackets(cell)[1]


def _heading_score(cells: Sequence[str], wanted: Collection[str]) -> float:
    """Score a row as the header: words and wanted names count for it, values against."""
    filled = [cell for cell in cells if cell]
    names = _names(filled)
    units = sum(_is_unit(cell) or cell.lower() in NO_VALUE for cell in filled)
    formats = all(FORMAT_CODE.fullmatch(cell) and cell[0].isdigit() for cell in filled)
    shares = len(filled) + len(set(filled)) - units - 2 * sum(map(is_value, filled))
    shares -= len(cells) == 1 and LETTERED.fullmatch(cells[0]) is not None
    asked = sum(name in names for name in wanted) / max(len(wanted), 1)
    return shares / len(cells) + 4 * asked + 0.5 * any(map(names_time, names)) - 2 * formats


def _sample(lines: Sequence[str], separator: str, start: int) -> list[Row]:
    """Return the first rows from ``start``: fewer of them if they are wide."""
    sample, cells = [], 0
    for row in itertools.islice(split_rows(lines, separator, start), SAMPLE):
        sample.append(row)
        cells += len(row[1])
        if cells > 20 * SAMPLE and len(sample) > 8:
            break
    return sample


def _names(cells: Sequence[str]) -> set[str]:
    return {folded(name) for cell in cells if cell for name in (cell, split_brackets(cell)[0])}


def _main_table(sample: Sequence[Row], wanted: Collection[str]) -> int:
    """Return the position of a plain header that stands below details or another small table."""

    def kinds(cells: Sequence[str]) -> list[tuple[bool, bool]]:
        return [
            (is_value(c) or c.lower() in NO_VALUE, is_number(c) or not is_value(c)) for c in cells
        ]

    for position, (_, cells) in enumerate(sample[:60]):
        if filled_width(cells) < 2 or any(map(is_value, cells)):
            continue
        names = _names(cells)
        if names.issuperset(wanted) if wanted else any(map(names_time, names)):
            below = [kinds(row) for _, row in sample[position:][:20] if any(map(is_value, row))]
            alike = any(kinds(row) in below for _, row in sample[:position])
            return position if below and not alike else 0
    return 0


def _value_columns(body: Sequence[Sequence[str]], width: int) -> list[int]:
    """Return the columns that mostly hold values, in rows that are likely to be data."""
    found = []
    for position, cells in enumerate(itertools.zip_longest(*body, fillvalue="")):
        filled = [cell for cell in cells if cell.lower() not in NO_VALUE]
        if position < width and filled and 2 * sum(map(is_value, filled)) >= len(filled):
            found.append(position)
    return found


def _data_start(sample: Sequence[Row], values: Sequence[int]) -> int:
    """Return where in the sample the data start: after the last header, but before any typo."""
    keyed = [len(c) > values[0] and is_value(c[values[0]]) for _, c in sample]
    whole = [key and len(cells) > values[-1] for key, (_, cells) in zip(keyed, sample, strict=True)]
    start = whole.index(True) if any(whole) else keyed.index(True)
    # Details of an export can look like data, but then a header follows, unlike any before it.
    for later in range(start + 1, min(start + 40, len(sample) - 1)):
        cells = sample[later][1]
        labels = [cell for cell in cells if cell.lower() not in NO_VALUE]
        if len(labels) > values[-1] and not any(map(is_value, labels)) and whole[later + 1]:
            details = all(not is_value(row[0]) for _, row in sample[start:later])
            headed = any(len(row) > values[-1] and _is_note(row) for _, row in sample[:start])
            return later + 1 if details and not headed else start
    while start and (keyed[start - 1] or all(c.lower() in NO_VALUE for c in sample[start - 1][1])):
        start -= 1
    return start


def _layout(
    lines: Sequence[str], separator: str, wanted: Collection[str], header: int | bool | None
) -> TextLayout | None:
    """Read the head of a text with one separator, and score how well that goes."""
    sample = _sample(lines, separator, int(header or 0))
    if header is None:
        sample = sample[_main_table(sample, wanted) :]
    valued = [cells for _, cells in sample if any(map(is_value, cells))]
    body = valued[len(valued) // 2 :][-20:]
    if not body:
        return None
    width = Counter(map(len, body)).most_common(1)[0][0]
    values = _value_columns(body, width)
    if not values:
        return None
    first, needed = _data_start(sample, values), values[-1] + 1
    score = _separator_score(body, separator, width, needed)
    layout = TextLayout(separator, score, None, [], sample[first][0], width, needed)
    if header is False:
        return layout._replace(score=score + (width > 1))
    return _with_header(layout, lines, sample[:first], body, wanted, header)


def _separator_score(
    body: Sequence[Sequence[str]], separator: str, width: int, needed: int
) -> float:
    """The right separator leaves the digits in cells that are values, and rows of one width."""
    digits = [(sum(map(str.isdigit, cell)), is_value(cell)) for cells in body for cell in cells]
    share = sum(count for count, value in digits if value) / sum(count for count, _ in digits)
    spaced = separator in SPACED
    agreeing = sum(len(cells) == width if spaced else len(cells) >= needed for cells in body)
    return share * (1 + agreeing / len(body)) / 2 + _SEPARATORS.get(separator, 0) * (width > 1)


def _commented_headers(lines: Sequence[str], layout: TextLayout) -> list[Row]:
    """Return the comment lines above the data that could hold the header."""
    found, width = [], layout.width
    for index in range(max(layout.start - _HEADER_REACH, 0), layout.start):
        if (comment := uncommented(lines[index])) is not None:
            cells = split(comment, layout.separator)
            # "#" may itself head a column of row numbers, above rows that omit their last cells.
            numbered = len(cells) > width and not cells[0] and all(cells[1:width])
            if any(cells) and (len(cells) == width or numbered) and not any(map(is_value, cells)):
                found.append((index, cells))
    return found


def _with_header(
    layout: TextLayout,
    lines: Sequence[str],
    above: Sequence[Row],
    body: Sequence[Sequence[str]],
    wanted: Collection[str],
    header: int | None,
) -> TextLayout:
    """Add the user's header, or the likeliest row ``above`` the data, and the notes below it."""
    separator, width = layout.separator, layout.width
    fewest = max(layout.needed, sorted(map(filled_width, body))[len(body) // 2])

    def fits(cells: Sequence[str]) -> bool:
        return len(cells) == width if separator in SPACED else len(cells) >= fewest

    comments = dict(_commented_headers(lines, layout))
    candidates = sorted([*above[-_HEADER_REACH:], *comments.items()])
    if header:
        line, names = header - 1, split(without_comment_mark(lines[header - 1]), separator)
    elif candidates:
        upward = candidates[::-1]
        scores = [
            _heading_score(cells, wanted)
            - 0.7 * (i in comments)
            + 1.5 * fits(cells)
            - 0.05 * distance
            for distance, (i, cells) in enumerate(upward)
        ]
        line, names = upward[scores.index(max(scores))]
    else:
        return layout
    below = [(i, cells) for i, cells in candidates if i > line]
    data = (i for i, cells in below if i not in comments and not _is_note(cells))
    start = next(data, layout.start)
    notes = [(i, cells) for i, cells in below if i < start]
    if len(names) == width - 1 and re.match(r'"1"\W', lines[start]):
        names = ["", *names]  # R names no column for the numbers of its rows.
    # A lone column of "1871,1120" is more likely two, unless the user has named it.
    lone = width == 1 and "," in body[0][0] and folded(split_brackets(names[0])[0]) not in wanted
    score = layout.score + (-0.5 if lone else 0.5 * fits(names))
    score += 0.5 * bool(wanted and _names(names).issuperset(wanted))
    return layout._replace(score=score, header=(line, names), notes=notes, start=start)


def without_comment_mark(line: str) -> str:
    """Return a line without any mark of a comment before it, as a header may have one."""
    comment = uncommented(line)
    return line if comment is None else comment


def _separators(lines: list[str], given: str | None) -> list[str]:
    """Return the separators to try. A first line such as ``sep=;`` is obeyed, and blanked."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        lines[0], given = "", given or declared[1]
    if given is None:
        head = "".join(itertools.islice((x for x in lines if uncommented(x) is None), SAMPLE))
        return [mark for mark in _SEPARATORS if mark in head or mark in SPACED]
    given = _SPELLINGS.get(given, given)
    if not isinstance(given, str) or len(given) != 1 or given in '"\r\n':
        raise ValueError(f"separator must be one character, or ' ' for blanks, not {given!r}")
    return list(SPACED) if given == WHITESPACE else [given]


def sniff(
    lines: list[str], wanted: Collection[str], separator: str | None, header: int | bool | None
) -> TextLayout | None:
    """Return the best layout over all separators, or ``None`` if none gives rows of values."""
    names = [folded(name) for name in wanted]
    layouts = [_layout(lines, mark, names, header) for mark in _separators(lines, separator)]
    return max(filter(None, layouts), key=lambda layout: layout.score, default=None)
