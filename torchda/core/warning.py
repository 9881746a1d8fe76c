"""Warnings that point at the user's line, however deep in the package they arise."""

from __future__ import annotations

import inspect
import os
import warnings
from pathlib import Path

import torch

#: torch's frames stand between ours wherever a module is called or gradients are switched off.
_LIBRARIES = (f"{Path(__file__).parents[1]}{os.sep}", f"{Path(torch.__file__).parent}{os.sep}")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside the package and torch."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
