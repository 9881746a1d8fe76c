"""Fail unless the built reference has an entry for every public name.

mkdocstrings leaves out, with no warning, a name that has no docstring or that a filter matches.
"""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import torchda


def public_names(module: ModuleType, prefix: str) -> Iterator[str]:
    for name in module.__all__:
        yield f"{prefix}.{name}"
        if inspect.ismodule(item := getattr(module, name)):
            yield from public_names(item, f"{prefix}.{name}")


page = Path(__file__).parents[1] / "build" / "site" / "api.html"
entries = set(re.findall(r'<h\d id="([\w.]+)"', page.read_text("utf-8")))
if missing := sorted(set(public_names(torchda, "torchda")) - entries):
    sys.exit(f"The reference lacks {', '.join(missing)}.")
