"""The signatures of NetCDF files, and the length that a header declares, which shows truncation."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from typing import BinaryIO

HDF5, CLASSIC = b"\x89HDF\r\n\x1a\n", (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def declared_size(stream: BinaryIO, size: int) -> int:
    """Return the length that the header of a file of ``size`` bytes implies.

    A header that is cut short or damaged raises ``EOFError`` or ``IndexError``.
    """
    stream.seek(0)
    head = stream.read(64)
    if head[:4] in CLASSIC:
        stream.seek(4)
        return _classic_size(stream, size, version=head[3])
    if len(head) < 64:
        raise EOFError
    # The third address in an HDF5 superblock is that of the end of the file.
    width, first = (head[9], 12) if head[8] >= 2 else (head[13], 24 + 4 * head[8])
    return int.from_bytes(head[first + 2 * width : first + 3 * width], "little")


def _classic_size(stream: BinaryIO, size: int, version: int) -> int:
    """Walk the dimensions, attributes and variables of a classic header to the data's end."""
    type_bytes = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)

    def number(width: int = 8 if version == 5 else 4) -> int:
        if stream.tell() + width > size:
            raise EOFError
        return int.from_bytes(stream.read(width), "big")

    def skip(length: int) -> None:
        stream.seek(min(length + -length % 4, size), os.SEEK_CUR)

    def named_items() -> Iterator[None]:
        number(4)
        for _ in range(number()):
            skip(number())
            yield

    def skip_attributes() -> None:
        for _ in named_items():
            skip(type_bytes[number(4)] * number())

    records = number()
    lengths = [number() for _ in named_items()]
    skip_attributes()
    fixed, growing = [0], []  # variables without and with the record dimension
    for _ in named_items():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        extent = type_bytes[number(4)] * math.prod(length or 1 for length in shape)
        number()  # the stated size, which overflows for a large variable
        end = number(4 if version == 1 else 8) + extent
        if 0 in shape:
            growing.append((end, extent))
        else:
            fixed.append(end)
    record = sum(extent + (-extent % 4 if len(growing) > 1 else 0) for _, extent in growing)
    return max(fixed + [end + (records - 1) * record for end, _ in growing if records])
