"""Turn the bytes of a text into lines, and lines into cells, for ``sniffing`` and ``reader``."""

from __future__ import annotations

import codecs
import csv
import functools
import re
from collections.abc import Iterator, Sequence

from torchda.files.numerals import is_number, unmarked
from torchda.files.table import folded
from torchda.files.time.dates import is_clock, is_date

MAX_LINES, MAX_COLUMNS = 10_000_000, 100_000
#: Runs of blanks as separators: any run; any but that inside a date and time; two or more.
SPACED = WHITESPACE, AROUND_TIMESTAMPS, WIDE = " ", "blanks around dates", "wide blanks"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Code pages to try where a name that the user gave does not occur in Windows-1252.
_CODE_PAGES = (
    "cp1250 cp1251 cp932 gb18030 cp949 big5 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 mac_roman "
    "cp850 cp852 cp866 iso8859_2 iso8859_15 koi8_r euc_jp"
).split()
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_SHEET_ERROR = r"(?!N/A|NA\b|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!|##+(?:[,;\t]|$))"
_COMMENT = re.compile(rf'\s*"?(?:#{_SHEET_ERROR}|%(?![,;\t])|//|!|```)+')
_TOKEN = re.compile(r'"[^"]*"|[^ \t]+(?: [(\[][^()\[\]]{1,30}[)\]])?')
_STAMPED = re.compile(rf"[^ \t]+\d \d\d?:[^ \t]+(?: [AaPp][Mm]\b)?|{_TOKEN.pattern}")


def decoded(
    content: bytes, source: str, encoding: str | None, wanted: Sequence[str] = ()
) -> tuple[str, bool]:
    """Return the text, and whether its code page was a guess. ``wanted`` names may tell it."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and 4 * head.count(0) > len(head) > head.count(0):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    telling = [] if encoding else [folded(name) for name in wanted if not name.isascii()]
    for page in ("utf-8", "cp1252", *_CODE_PAGES) if telling else ():
        start = folded(content[: 2**16].decode(page, "replace"))
        if all(name in start for name in telling):
            return content.decode(page, "replace"), False
    try:
        return content.decode(encoding or "utf-8"), False
    except LookupError:
        raise ValueError(f"encoding is {encoding!r}, which Python does not know") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"{source} is not {encoding} text: {error}. See encoding=") from None
    return content.decode("utf-8", "surrogateescape").translate(_WESTERN), True


def to_lines(text: str, source: str) -> list[str]:
    """Split a text at any kind of line end. Binary data are refused."""
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if len(re.findall(r"[\0-\x08\x0e-\x1a]", text[:4096])) > 2 + len(text[:4096]) // 20:
        raise ValueError(f"{source} is neither a text table nor NetCDF")
    # Python's csv module on Windows doubles the carriage return.
    text = (
        text.replace("\0", "\ufffd")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
    if "\xa0" in text:  # a blank from a web page, unless it groups thousands
        text = re.sub(r"\xa0(?:(?<!\d.)|(?!\d{3}(?!\d)))", " ", text)
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"{source} is past the limit of {MAX_LINES:,} lines")
    lines = text.split("\n")
    while lines[1:2] and not lines[-1].strip():
        lines.pop()
    return lines


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time."""
    return len(cell) < 100 and _is_value(cell)


@functools.lru_cache(4096)  # Sniffing asks about each cell many times.
def _is_value(cell: str) -> bool:
    return is_number(unmarked(cell)) or is_clock(cell) or is_date(cell)


def uncommented(line: str) -> str | None:
    """Return what follows the mark of a comment line, or ``None`` for another line."""
    match = _COMMENT.match(line)
    return match and match[0].count('"') * '"' + line[match.end() :]


def split(line: str, separator: str) -> list[str]:
    """Return a line's cells, unquoted and trimmed."""
    if separator == WHITESPACE and line.isascii() and not any(mark in line for mark in '"(['):
        cells = line.split()
    elif separator == WIDE:
        cells = [cell.strip('"') for cell in re.split(r"[ \t]{2,}|\t", line.strip())]
    elif separator in (WHITESPACE, AROUND_TIMESTAMPS):
        pattern = _TOKEN if separator == WHITESPACE else _STAMPED
        cells = [cell.strip('"') for cell in pattern.findall(line)]
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    else:
        cells = line.split(separator)
    if "'" in line:
        cells = [re.sub(r"^\s*'(.*)'\s*$", r"\1", cell) for cell in cells]
    return list(map(str.strip, cells))


def split_rows(lines: Sequence[str], separator: str, start: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the index and the cells of each line from ``start`` that is not blank or a comment."""
    spaced = separator in SPACED
    remark = re.compile(r"\s#\s.*" if spaced else rf'\s#\s[^"{re.escape(separator)}]*$')
    rule, resume = f"-=_+:|* \t{'' if spaced else separator}", start
    for index in range(start, len(lines)):
        line = lines[index]
        if index < resume or not line.strip(rule) or _COMMENT.match(line):
            continue
        if '"' in line and line.count('"') % 2:
            resume = _quote_end(lines, index, separator)
            line = " ".join(lines[index:resume])
        elif "#" in line and line.lstrip()[:1].isdigit():
            line = remark.sub("", line)
        if any(cells := split(line, separator)):
            yield index, cells


def _quote_end(lines: Sequence[str], index: int, separator: str) -> int:
    """Return the line after a quoted cell with line breaks. A stray quote swallows no row."""
    width = len(split(lines[index].replace('"', ""), separator))
    for later in range(index + 1, min(index + 50, len(lines))):
        before = split(lines[later].partition('"')[0], separator)
        if len(before) >= max(2, width - 1) and any(map(is_value, before)):
            break
        if lines[later].count('"') % 2:
            return later + 1
    return index + 1
