"""Tell the format of a source of observations by its content, and open it for ``selection``."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchda.files.text.compression import require_size, unpacked
from torchda.results.disk import NETCDF_LOCK, is_netcdf, open_netcdf


def listed(path: Any) -> list[Any]:
    """Return each source of a list, and the files of a pattern such as ``tracks/*.nc``."""
    several = isinstance(path, list | tuple | set | Iterator) and not hasattr(path, "read")
    found: list[Any] = []
    for given in (sorted(path) if isinstance(path, set) else path) if several else [path]:
        name = os.path.expanduser(given) if isinstance(given, str | os.PathLike) else ""
        if not re.search(r"[*?[]", name) or "://" in name or os.path.exists(name):
            found.append(given)
        elif matches := sorted(glob.glob(name, recursive=True)):
            found += matches
        else:
            raise FileNotFoundError(errno.ENOENT, "No file matches the pattern", name)
    if not found:
        raise ValueError("path is an empty list: name at least one file")
    files = Counter(os.path.realpath(p) for p in found if isinstance(p, str | os.PathLike))
    if twice := [file for file, count in files.items() if count > 1]:
        raise ValueError(f"path names {twice[0]} twice, so its values would count double")
    return found


def opened(path: Any, stack: contextlib.ExitStack) -> tuple[Any, str]:
    """Return a dataset, a frame or the content of a text, and its name in messages."""
    if hasattr(path, "coords"):  # it may read its file only now
        stack.enter_context(NETCDF_LOCK)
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
