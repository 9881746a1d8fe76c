"""Read a stream and undo any compression, within a limit on size. ``opening`` calls it."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import IO, Any

MAX_BYTES = 2**30
_PIECE = 2**20
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"PAR1": "a Parquet file",
    b"GRIB": "a GRIB file",
    b"%PDF": "a PDF file",
}
_ADVICE = "Unpack it or save it as CSV, or open it with pandas or xarray and pass the result"


def require_size(size: int, source: str) -> None:
    """Refuse content of more than ``MAX_BYTES``."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{source} is past the limit of {MAX_BYTES / 2**30:g} GiB for a text table or a "
            "compressed file"
        )


def _read(stream: IO[Any], source: str) -> Any:
    """Read to the end in pieces, since ``read(n)`` reserves n bytes however few there are."""
    pieces, size = [], 0
    while piece := stream.read(_PIECE):
        pieces.append(piece)
        require_size(size := size + len(piece), source)
    return ("" if isinstance(piece, str) else b"").join(pieces)


def unpacked(stream: IO[Any], source: str) -> bytes | str:
    """Return what a stream holds, or what it holds as gzip, bzip2, xz or the one file of a zip."""
    read = _read(stream, source)
    if isinstance(read, str):
        return read
    content: bytes = read
    try:
        if (inner := _opened(content, source)) is not None:
            with inner:
                content = _read(inner, source)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"{source} is truncated or damaged: {error}") from None
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise ValueError(f"{source} cannot be unpacked here: {error}") from None
    for magic, kind in _OTHER_KINDS.items():
        if content.startswith(magic):
            raise ValueError(f"{source} is {kind}. {_ADVICE}")
    return content


def _opened(content: bytes, source: str) -> Any:
    """Return a stream of the decompressed content, or ``None`` if it is not compressed."""
    if content.startswith(b"\x1f\x8b"):
        return gzip.open(io.BytesIO(content))
    if re.match(rb"BZh\d1AY&SY", content):
        return bz2.open(io.BytesIO(content))
    if content.startswith(b"\xfd7zXZ\0"):
        return lzma.open(io.BytesIO(content))
    if not content.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
    if len(names) != 1:
        raise ValueError(f"{source} is a spreadsheet, or a zip of {len(names)} files. {_ADVICE}")
    return archive.open(names[0])
