"""The options on how a source is written, which the readers and the run file share."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchda.core.durations import unit_duration
from torchda.files.table import as_keys


@dataclass(frozen=True, kw_only=True)
class Format:
    """The user's options on how a source is written. ``read_observations`` describes them."""

    missing: Any = None
    dayfirst: bool | None = None
    date_format: str | None = None
    time_units: str | None = None
    decimal: str | None = None
    separator: str | None = None
    header: int | bool | None = None
    skip: int | Sequence[int] = ()
    encoding: str | None = None
    marks: str | Sequence[str] = ()
    zone: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', but it is {self.decimal!r}")
        if self.time_units is not None and unit_duration(str(self.time_units)) is None:
            raise ValueError(
                f"time_units must be like 's' or 'days since 1899-12-30', not {self.time_units!r}"
            )
        if not all(isinstance(m, str) and re.fullmatch(r"[^-−\d]+", m) for m in self.mark_list):
            raise ValueError(
                f"marks must hold text with no digit or minus, as ['E'], not {self.marks!r}"
            )
        check_switches(dayfirst=self.dayfirst)

    @property
    def mark_list(self) -> list[str]:
        return as_keys(self.marks)

    @property
    def has_text_options(self) -> bool:
        given = (self.separator, self.header, self.encoding)
        return given != (None, None, None) or bool(as_keys(self.skip))


def check_switches(**switches: Any) -> None:
    """Raise unless each is ``True``, ``False`` or ``None``."""
    for name, value in switches.items():
        if value not in (None, True, False):
            raise TypeError(f"{name} must be True or False, but it is {value!r}")
