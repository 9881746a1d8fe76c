"""The factors of a calibration as users get them, as files hold them, and in a warning."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.problems.factors import Factors
from torchda.results.coordinates import Variable

#: The group of variables in a file for each field of ``Factors``.
GROUPS = ("variance_factor", "variance_factor_std", "variance_factor_zero")
#: The most variables that a warning lists for one covariance.
LISTED = 6


def by_argument(tables: Mapping[str, Tensor]) -> dict[str, Any]:
    """Gather the tables of several instruments, ``"cov.0"`` and on, into one list."""
    found: dict[str, Any] = {}
    for key, table in tables.items():
        name, _, index = key.partition(".")
        if index:
            found.setdefault(name, []).append(table)
        else:
            found[name] = table
    return found


def mapped(factors: Factors | None, change: Callable[[Tensor], Tensor]) -> Factors | None:
    """Apply ``change`` to every table."""
    return factors and Factors._make({k: change(t) for k, t in part.items()} for part in factors)


def joined_factors(parts: Sequence[Factors | None]) -> Factors | None:
    """Lay batches end to end."""
    if not (found := [part for part in parts if part is not None]):
        return None
    return Factors._make(
        {key: torch.cat([tables[key] for tables in field]) for key in field[0]}
        for field in zip(*found, strict=True)
    )


def factor_variables(factors: Factors | None) -> Iterator[Variable]:
    """Yield a file's variable for each table."""
    for group, tables in zip(GROUPS, factors or (), strict=False):
        for key, table in tables.items():
            yield (
                f"{group}.{key}",
                (f"{GROUPS[0]}.{key}.entry",),
                table,
                {"group": group, "key": key},
            )


def read_factors(group: Callable[[str], dict[str, Tensor]]) -> Factors | None:
    """Undo ``factor_variables``, given the reader of a group of variables."""
    value, std, zero = map(group, GROUPS)
    return (
        Factors(value, std, {key: table.bool() for key, table in zero.items()}) if value else None
    )


def doubts(factors: Factors | None) -> list[str]:
    """Return a sentence for each covariance with a factor at 0, or one that is undetermined."""
    if factors is None:
        return []
    lines = []
    for key in factors.value:
        if (zero := factors.zero[key]).any():
            lines.append(
                f"{_which(key, zero)} goes to zero: the data are likeliest with no such error, and "
                "std leaves it out. See variance_factor_zero and variance_factor_std."
            )
        if (undetermined := factors.std[key].isinf()).any():
            lines.append(
                f"{_which(key, undetermined)} is not determined by the data, or only in a sum with "
                "another, so variance_factor_std is inf: calibrate fewer, or a 'common' factor."
            )
    return lines


def _which(key: str, flags: Tensor) -> str:
    name, _, index = key.partition(".")
    words = f"The factor on {name}" + (f" of instrument {index}" if index else "")
    if len(entries := flags.any(0).nonzero()[:, 0].tolist()) < flags.shape[1]:
        more = ", ..." if len(entries) > LISTED else ""
        words += f" (variable {', '.join(map(str, entries[:LISTED]))}{more})"
    if len(flags) > 1:
        words += f", in {int(flags.any(1).sum())} of {len(flags)} members,"
    return words
