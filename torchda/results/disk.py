"""Write a file atomically, and open NetCDF with the cause of any failure named.

Saved solutions, files of observations and the command's output all use it.
"""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import sys
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchda.core.extras import require
from torchda.core.memory import require_memory
from torchda.results.netcdf_header import CLASSIC, HDF5, declared_size

PathLike = str | os.PathLike[str]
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


def _require_encodable(file: Path) -> None:
    """Raise if the NetCDF library cannot encode a path, as it does so with no escapes."""
    encoding = sys.getfilesystemencoding()
    try:
        str(file).encode(encoding)
    except UnicodeEncodeError:
        raise ValueError(
            f"NetCDF cannot use the path {str(file)!a}, which is not valid in the file system's "
            f"encoding, {encoding}: set the environment variable PYTHONUTF8=1, or rename it"
        ) from None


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
        _require_encodable(scratch.parent)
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
    _require_encodable(file)
    size = file.stat().st_size
    with file.open("rb") as stream:
        head = stream.read(8)
        if not any(mark.startswith(head[: len(mark)]) for mark in (HDF5, *CLASSIC)):
            raise ValueError(f"{path} is not a NetCDF file")
        # The NetCDF library would read zeros past the end of a classic file.
        try:
            declared = declared_size(stream, size)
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
