"""Write a file whole or not at all, and open NetCDF with the cause of any failure named."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchda.extras import require

PathLike = str | os.PathLike[str]
HDF5, CLASSIC = b"\x89HDF\r\n\x1a\n", (b"CDF\x01", b"CDF\x02", b"CDF\x05")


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


def is_netcdf(head: bytes) -> bool:
    """Whether a file that starts with these bytes is NetCDF."""
    return head.startswith((HDF5, *CLASSIC))


@contextlib.contextmanager
def open_netcdf(path: PathLike, **options: Any) -> Iterator[Any]:
    """Yield a local file as a lazy ``xarray.Dataset``. A damaged one raises ``ValueError``."""
    xarray = require("xarray", "files")
    require("netCDF4", "files")
    file = Path(path).expanduser().resolve()
    with file.open("rb") as stream:
        head = stream.read(64)
    size, promised = file.stat().st_size, _promised_size(head)
    if size < promised or HDF5.startswith(head):
        of = f" of {promised:,}" if promised > 64 else ""
        raise ValueError(f"{path} is truncated: it has {size:,}{of} bytes")
    if not is_netcdf(head):
        raise ValueError(f"{path} is not a NetCDF file")
    # The NetCDF library reads zeros past the end of a classic file, where SciPy raises.
    engine = "scipy" if head.startswith(CLASSIC[:2]) else "netcdf4"
    damaged = f"{path} is truncated or damaged"
    try:
        dataset = xarray.open_dataset(file, engine=engine, **options)
    except (OSError, RuntimeError, ValueError, IndexError, KeyError, TypeError) as error:
        raise ValueError(f"{damaged}: {error}") from None
    with dataset:
        stored = (
            v.size * v.encoding.get("dtype", v.dtype).itemsize for v in dataset.variables.values()
        )
        if head.startswith(CLASSIC[2]) and size < sum(stored):
            raise ValueError(f"{damaged}: its {size:,} bytes cannot hold its variables")
        try:
            yield dataset
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{damaged}: {error}") from None


def _promised_size(head: bytes) -> int:
    """Return the end-of-file address in an HDF5 superblock, or 0."""
    if not head.startswith(HDF5):
        return 0
    if len(head) < 64:
        return 64
    version = head[8]
    width, first = (head[9], 12) if version >= 2 else (head[13], 24 + 4 * version)
    return int.from_bytes(head[first + 2 * width : first + 3 * width], "little")
