"""Tell the user's own modules from installed ones.

``wire`` sends the user's code to the workers, and ``fingerprint`` digests it in full.
"""

from __future__ import annotations

import functools
import os
import site
import sys
import sysconfig


@functools.cache
def _libraries() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    folders.append(os.path.dirname(os.path.dirname(__file__)))
    return tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)


@functools.cache
def is_own_file(path: str) -> bool:
    """Whether a file is neither in the standard library, nor installed, nor torchda's."""
    return os.path.isfile(path) and not os.path.realpath(path).startswith(_libraries())


def file_of(module: object) -> str:
    """Return a module's file, or nothing. A lazy module is not loaded by this."""
    try:
        path = object.__getattribute__(module, "__dict__").get("__file__")
    except AttributeError:
        return ""
    return path if isinstance(path, str) else ""


def is_own(name: str | None) -> bool:
    """Whether code that claims this module is a notebook's, a script's or in the user's files."""
    if name in ("__main__", "__mp_main__") or name not in sys.modules:
        return True
    if path := file_of(sys.modules[name]):
        return is_own_file(path)
    folders = getattr(sys.modules[name], "__path__", ())  # a package with no __init__.py
    return any(not os.path.realpath(folder).startswith(_libraries()) for folder in folders)
