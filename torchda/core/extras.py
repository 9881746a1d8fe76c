"""Import what only an extra installs.

Files, plots and clusters import their libraries through this, when they are first used.
"""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Return the module, or raise an ``ImportError`` that gives the install line."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which could not be imported ({error}). In a "
            f'clone of torchda, run: pip install ".[{extra}]"'
        ) from error
