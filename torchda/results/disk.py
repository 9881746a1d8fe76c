"""Write a file atomically, and open NetCDF with the cause of any failure named.

Saved solutions, files of observations and the command's output all use it.
"""

from __future__ import annotations

import contextlib
import errno
import math
import os
import shutil
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

from torchda.core.extras import require
from torchda.core.memory import require_memory

PathLike = str | os.PathLike[str]
HDF5, CLASSIC = b"\x89HDF\r\n\x1a\n", (b"CDF\x01", b"CDF\x02", b"CDF\x05")
#: Held for every use of the NetCDF and HDF5 libraries, which are not safe from threads even on
#: different files. xarray's own locks leave out attributes and the definition of variables.
NETCDF_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # or a child could start with the lock held by no thread
    os.register_at_fork(
        before=NETCDF_LOCK.acquire,
        after_in_parent=NETCDF_LOCK.release,
        after_in_child=NETCDF_LOCK.release,
    )


def writable(path: PathLike) -> Path:
    """Return the full path of a file to be written, once it is clear that it can be."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder, not a file", str(path))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "This is not a regular file", str(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(target.parent))
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "Cannot write in this folder", str(target.parent))
    return target


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces ``path`` only if the block ends well."""
    target = writable(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def require_netcdf() -> Any:
    """Return the module ``xarray``, once it is clear that it can read and write NetCDF."""
    xarray = require("xarray", "files")
    require("netCDF4", "files")
    return xarray


def is_netcdf(head: bytes) -> bool:
    """Whether a file that starts with these bytes is NetCDF."""
    return head.startswith((HDF5, *CLASSIC))


@contextlib.contextmanager
def open_netcdf(path: PathLike, name: str | None = None, **options: Any) -> Iterator[Any]:
    """Yield a local file as a lazy ``xarray.Dataset``. A damaged one raises ``ValueError``.

    Other threads wait to use NetCDF until the block ends.
    """
    with NETCDF_LOCK, _opened(path, name, options) as dataset:
        yield dataset


def write_netcdf(dataset: Any, path: PathLike) -> None:
    """Write a dataset atomically, with a checksum on every array of results."""
    encoding = {name: {"fletcher32": True} for name, v in dataset.items() if v.ndim and v.size}
    with NETCDF_LOCK, atomic(path) as scratch:
        try:
            dataset.to_netcdf(scratch, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:
            raise OSError(f"could not write {path}, perhaps for a full disk: {error}") from None


def format_of(path: PathLike) -> str:
    """Return the format that a NetCDF file names."""
    with open_netcdf(path, decode_cf=False) as dataset:
        return str(dataset.attrs.get("format"))


@contextlib.contextmanager
def open_saved(path: PathLike, name: str, newest: int) -> Iterator[Any]:
    """Yield a file of the format ``name``, unless its version is past ``newest``."""
    as_written = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
    with open_netcdf(path, None, **as_written) as dataset:
        found, version = str(dataset.attrs.get("format")), dataset.attrs.get("format_version")
        if found != name or not isinstance(version, np.integer | int):
            other = found != name and found.startswith("torchda")
            advice = f": it holds a {found}, which torchda.load opens" if other else ""
            raise ValueError(f"{path} is NetCDF, but not a saved {name}{advice}")
        if version > newest:
            raise ValueError(
                f"{path} has format version {version}, which is newer than the version {newest} "
                "that this torchda reads: upgrade torchda"
            )
        require_memory(dataset.nbytes, torch.device("cpu"), str(path), "Open it with xarray")
        yield dataset


@contextlib.contextmanager
def _opened(path: PathLike, name: str | None, options: dict[str, Any]) -> Iterator[Any]:
    xarray = require_netcdf()
    file, path = Path(path).expanduser().resolve(), name or path
    size = file.stat().st_size
    with file.open("rb") as stream:
        head = stream.read(8)
        if not any(mark.startswith(head[: len(mark)]) for mark in (HDF5, *CLASSIC)):
            raise ValueError(f"{path} is not a NetCDF file")
        # The NetCDF library would read zeros past the end of a classic file.
        try:
            declared = _declared_size(stream, size)
        except (EOFError, IndexError):
            raise ValueError(f"{path} is truncated or damaged in its header") from None
    if size < declared:
        raise ValueError(f"{path} is truncated: it has {size:,} of {declared:,} bytes")
    try:
        dataset = xarray.open_dataset(file, engine="netcdf4", **options)
    except (OSError, RuntimeError, ValueError, LookupError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    with dataset:
        try:
            yield dataset
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None


def _declared_size(stream: BinaryIO, size: int) -> int:
    """Return the length that a file's header implies."""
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
