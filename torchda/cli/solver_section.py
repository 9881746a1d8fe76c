"""The ``[solver]`` of a run file, for ``job``."""

from __future__ import annotations

from typing import Any

import torch

import torchda as da
from torchda.cli.run_file import built_in, plain
from torchda.cli.sections import SECTIONS, SectionedFile
from torchda.core.tensors import as_count
from torchda.solvers.base import Solver
from torchda.solvers.searches import Search
from torchda.solvers.steps.base import Step

#: The keys that go to ``solve``, whatever the solver.
_SETTINGS = [key for key in SECTIONS["solver"] if key != "name"]


def solver_and_settings(run: SectionedFile, given: Any) -> tuple[Solver | None, dict[str, Any]]:
    """Return the solver, or ``None`` for the default, and the other arguments of ``solve``."""
    table = {"name": given} if isinstance(given, str) else given
    if not isinstance(table, dict):
        raise run.error("solver", f"must be a name or a table of keys, but it is {given!r}")
    table = {
        key: value
        for key, value in table.items()
        if (key.lower(), plain(str(value))) != ("name", "default")
    }
    if "name" in map(str.lower, table):
        general = [key for key in table if plain(key) in map(plain, _SETTINGS)]
        settings = run.section({key: table[key] for key in general}, "solver")
        solver = _named(run, {key: value for key, value in table.items() if key not in general})
    elif keys := table.keys() & {"search", "step", "members"}:
        raise run.error("solver", f"needs the name of the solver that takes {min(keys)}")
    else:
        settings, solver = run.section(table, "solver"), None
    seed = as_count(settings.pop("seed", 0), "seed")
    return solver, settings | {"generator": torch.Generator().manual_seed(seed)}


def _named(run: SectionedFile, table: dict[str, Any]) -> Any:
    """Return the solver for a table of its name and its own arguments."""
    kinds = {"search": Search, "step": Step}
    for key, value in table.items():
        if kind := kinds.get(plain(key)):
            table[key] = run.make(value, f"{key} in [solver]", built_in(da, kind))
    return run.make(table, "[solver]", built_in(da, Solver), _SETTINGS)
