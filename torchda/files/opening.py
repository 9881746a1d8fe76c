"""Tell what a source of observations is by its content, and open it."""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchda.files.table import Table
from torchda.files.text import decoding as text
from torchda.files.text.packing import require_size, unpacked
from torchda.files.text.sniffing import text_table
from torchda.results.disk import is_netcdf, open_netcdf


def opened(path: Any, stack: contextlib.ExitStack) -> tuple[Any, str]:
    """Return a dataset, a frame or the content of a text, and its name in messages."""
    if hasattr(path, "coords") or hasattr(path, "iloc"):
        return path, "the dataset"
    if isinstance(path, str | os.PathLike):
        if re.match(r"\w+://", source := str(path)):
            raise ValueError(f"path is the address {path}: download the file, and pass its path")
        file = Path(path).expanduser()
        if file.exists() and not file.is_file():
            raise ValueError(f"{path} is not a file")
        stream = stack.enter_context(file.open("rb"))
        if is_netcdf(stream.peek(8)):
            return stack.enter_context(open_netcdf(path, decode_cf=False)), source
        require_size(file.stat().st_size, source)
    elif hasattr(path, "read"):
        stream, source = path, str(getattr(path, "name", "the text"))
    else:
        kinds = "a path, an open file, a DataFrame or an xarray object"
        raise TypeError(f"path must be {kinds}, not {type(path).__name__}")
    content = unpacked(stream, source)
    if isinstance(content, str) or not is_netcdf(content):
        return content, source
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "unpacked.nc")
    copy.write_bytes(content)
    return stack.enter_context(open_netcdf(copy, source, decode_cf=False)), source


def read_text(
    content: Any,
    source: str,
    wanted: list[str],
    separator: Any,
    header: Any,
    skip: list[Any],
    encoding: Any,
) -> Table:
    """Return the table in a text or its bytes. The options are those of ``read_observations``."""
    if header is not None and not (isinstance(header, int) and (header > 0 or header is False)):
        raise ValueError(f"header must be a row's number, counted from 1, or False, not {header!r}")
    guessed = False
    if isinstance(content, bytes):
        content, guessed = text.decoded(content, source, encoding, wanted)
    lines = text.to_lines(content, source)
    for row in skip:
        if not isinstance(row, int | np.integer) or not 1 <= abs(int(row)) <= len(lines):
            raise ValueError(f"skip has {row!r}, but the rows of {source} are 1 to {len(lines):,}")
        lines[int(row) - (row > 0)] = "#"
    table = text_table(lines, source, wanted, separator, None if header is True else header)
    # Western text seldom has three letters in a row that are not ASCII.
    if guessed and re.search(r"[^\0-\x7f]{3}|\ufffd", " ".join([*table.headings, *table.units])):
        warnings.warn(
            f"{source} is not Unicode, and its names look garbled: pass encoding=", stacklevel=3
        )
    table.remark += " It was read as cp1252: see encoding=." if guessed else ""
    return table
