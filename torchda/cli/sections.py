"""The sections of a run file: their keys, the types of their values, and errors that name them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchda as da
from torchda.cli import driving, gridded
from torchda.cli.run_file import RunFile, arguments_of

_STOPPING = arguments_of(da.solve, "problem", "solver", "generator", "differentiable")
_PROBLEM = dict.fromkeys(
    arguments_of(da.WeakConstraint, "model", "observations", "grid")
    + arguments_of(da.StrongConstraint, "model", "observations", "grid")
)
#: The keys of each section. Most are read off the library's signatures, so they stay in step.
SECTIONS = {
    "observations": ["file", *arguments_of(da.read_observations, "path", "grid"), "transform"],
    "grid": gridded.GRID_KEYS,
    "inputs": driving.INPUT_KEYS,
    "members": driving.MEMBER_KEYS,
    "model": ["name"],
    "problem": [*_PROBLEM, "background_std", "model_error_std"],
    "solver": ["name", *_STOPPING, "seed"],
    "output": ["result", "plot", "ylabel", "include", "omit"],
}
#: Types that are checked here, as the library's own error would be unclear in a run file.
_TYPES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("ftol", "gtol", "xtol", "start_time"), (int | float, "a number")),
    **dict.fromkeys(("include", "omit"), (str | list, "a list of names")),
    **dict.fromkeys(
        ("history", "progress", "check_step", "insert_observations"), (bool, "true or false")
    ),
    **dict.fromkeys(("encoding", "separator", "date_format", "ylabel"), (str, "text")),
    "background": (int | float | list | dict, "a number or a list of numbers, or a field's file"),
    **dict.fromkeys(
        ("background_std", "model_error_std"),
        (int | float | list, "a number or a list of numbers"),
    ),
    "estimate": (str | list | dict, "a list of names, or a table of prior variances"),
    "std": (int | float | str | list | dict, "a number, the name of a column, or a list of them"),
    **dict.fromkeys(("parameter_guess", "parameters"), (dict, "a table of names and values")),
    "calibrate": (str | list | dict, "a list of covariances, or a table of their groupings"),
    "seed": (int, "a whole number"),
}


class SectionedFile(RunFile):
    """A run file with the sections of ``torchda assimilate``."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, SECTIONS)

    def section(self, table: Any, name: str, *needed: str) -> dict[str, Any]:
        """Return a section once its keys are known, and its values of the right types."""
        checked = self.checked(table, f"[{name}]", SECTIONS[name], needed)
        for key, (kinds, description) in _TYPES.items():
            if key in checked and not isinstance(checked[key], kinds):
                raise self.error(name, f"{key} must be {description}, but it is {checked[key]!r}")
        return checked

    def error(self, section: str, problem: object) -> ValueError:
        """Return an error that starts with the file and the section."""
        # The library's advice is in Python, which differs from TOML only in these words.
        advice = re.sub(r"(?<==)(True|False)\b", lambda word: word[0].lower(), str(problem))
        return ValueError(f"{self.path}: [{section}] {advice}")

    @contextlib.contextmanager
    def within(self, section: str, key: str = "") -> Iterator[None]:
        """Say in which section the cause of a reader's error lies."""
        try:
            yield
        except (TypeError, ValueError) as error:
            raise self.error(section, f"{key}{error}") from None
