"""Write ``docs/api.md`` from the docstrings: ``python docs/build_api.py``."""

from __future__ import annotations

import functools
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchda
from torchda.cycling.run_results import RunResults
from torchda.problems.base import Problem
from torchda.results.lazy import LazyResults

#: Methods that the package's layers call on each other, and that users are not promised.
INTERNAL = {
    *("aligned", "as_rows", "as_trajectory", "as_unknowns", "done", "flatten", "labels"),
    *("patches", "positions", "stacked", "user_bindings"),
}


def _fenced(example: re.Match[str]) -> str:
    return f"```pycon\n{textwrap.dedent(example.group())}\n```"


def markdown(docstring: str | None) -> str:
    """Turn the entries of sections such as ``Args:`` into lists, and fence the examples."""
    text = inspect.cleandoc(docstring or "").replace("``", "`")
    text = re.sub(r"^Examples?:\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"^ *>>> .*(\n.+)*", _fenced, text, flags=re.MULTILINE)
    lines, in_section = [], False
    for line in text.splitlines():
        if re.fullmatch(r"(Args|Attributes|Returns|Raises):", line):
            lines += [f"*{line[:-1]}*", ""]
            in_section = True
        elif in_section and line.startswith("    "):
            lines.append(
                re.sub(r"^ {4}([\w*, ]+):", r"- `\1`:", line)
                .replace(" " * 8, "  ")
                .removeprefix(" " * 4)
            )
        else:
            lines.append(line)
            in_section = in_section and not line
    return "\n".join(lines)


def signature(function: Any) -> str:
    """Return the arguments and their defaults, without the types."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return re.sub(r"<function (\S+) at \w+>", r"\1", str(inspect.Signature(bare)))


def members(cls: type) -> Iterator[str]:
    """Describe the documented members that a class defines for its users."""
    bases = [base for base in (Problem, LazyResults, RunResults) if issubclass(cls, base)]
    inherited = vars(bases[0]) if bases else {}
    for name, member in {**inherited, **vars(cls)}.items():
        attribute = isinstance(member, property | functools.cached_property)
        method = inspect.isfunction(member) or isinstance(member, classmethod)
        overrides = name not in inherited and any(hasattr(base, name) for base in cls.__mro__[1:])
        if (attribute or method) and not name.startswith("_") and not overrides:
            if name in INTERNAL:
                continue
            found = getattr(cls, name)
            summary = re.split(r"\*Args\*|```", markdown(found.__doc__))[0]
            if text := " ".join(summary.split()):
                yield f"- `{name}{signature(found) if method else ''}`: {text}"


def entries(module: Any, prefix: str) -> Iterator[str]:
    listed = {name: getattr(module, name) for name in module.__all__}
    yield f"## {prefix}"
    for name, item in listed.items():
        if inspect.ismodule(item):
            continue
        plain = inspect.isclass(item) and issubclass(
            item, int | Warning | torchda.Solution | torchda.Cycled
        )
        yield f"### {name}"
        if not plain:
            yield f"`{prefix}.{name}{signature(item)}`"
        yield markdown(item.__doc__)
        if inspect.isclass(item) and (described := "\n".join(members(item))):
            yield f"*Members*\n\n{described}"
    for name, item in listed.items():
        if inspect.ismodule(item):
            yield from entries(item, f"{prefix}.{name}")


def page() -> str:
    head = "# API reference\n\nBuilt from the docstrings by `python docs/build_api.py`."
    return "\n\n".join([head, *entries(torchda, "da")]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
