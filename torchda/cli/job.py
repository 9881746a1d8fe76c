"""Turn a ``RunFile`` into a problem, a solver and output paths, for ``torchda assimilate``."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchda as da
from torchda.cli.run_file import RunFile, arguments_of, built_in, plain
from torchda.core.tensors import as_count, as_real
from torchda.files.reading import LabeledObservations
from torchda.files.table import suggestion
from torchda.observations import operator_function
from torchda.problems.window import Window
from torchda.results.stored import as_fields
from torchda.solvers.base import Solver
from torchda.solvers.searches import Search
from torchda.solvers.steps.base import Step

TRANSFORMS = {"log": torch.log, "sqrt": torch.sqrt}
_STOPPING = arguments_of(da.solve, "problem", "solver", "generator", "differentiable")
_PROBLEM = dict.fromkeys(
    arguments_of(da.WeakConstraint, "model", "observations")
    + arguments_of(da.StrongConstraint, "model", "observations")
)
#: The keys of each section. Most are read off the library's signatures, so they stay in step.
SECTIONS = {
    "observations": ["file", *arguments_of(da.read_observations, "path"), "std", "transform"],
    "model": ["name"],
    "problem": [*_PROBLEM, "background_std", "model_error_std"],
    "solver": ["name", *_STOPPING, "seed"],
    "output": ["result", "plot", "include", "omit"],
}
#: Types that are checked here, as the library's own error would be unclear in a run file.
_TYPES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("ftol", "gtol", "xtol", "start_time"), (int | float, "a number")),
    **dict.fromkeys(("include", "omit"), (str | list, "a list of names")),
    **dict.fromkeys(("history", "progress", "insert_observations"), (bool, "true or false")),
    **dict.fromkeys(("encoding", "separator", "date_format"), (str, "text")),
    **dict.fromkeys(
        ("std", "background", "background_std", "model_error_std"),
        (int | float | list, "a number or a list of numbers"),
    ),
    "estimate": (str | list | dict, "a list of names, or a table of prior variances"),
    "parameter_guess": (dict, "a table of names and values"),
    "seed": (int, "a whole number"),
}


@dataclass(frozen=True)
class Transformed:
    """An operator followed by a function, for errors that are Gaussian after that function."""

    function: Callable[[Tensor], Tensor]
    #: ``None``, indices or a matrix. ``Labels`` looks through to it.
    linear_part: Tensor | None

    def __call__(self, x: Tensor) -> Tensor:
        operator = self.linear_part
        if operator is not None and operator.is_floating_point():
            operator = operator.to(x)
        return self.function(operator_function(operator)(x.flatten(1)))


class Job:
    """All that a run file asks for, checked before any solving starts.

    Attributes:
        settings: Keyword arguments of ``solve``.
        fields: ``include`` and ``omit``, for ``save``.
    """

    def __init__(self, run: RunFile, data: Path | None, output: Path | None) -> None:
        self.run = run
        tables = run.checked(run.tables, "the file", [*SECTIONS, "data"], ["observations", "model"])
        self.folders = [run.folder] if data is None else [data, run.folder]
        if os.environ.get("TORCHDA_DATA"):
            self.folders.append(Path(os.environ["TORCHDA_DATA"]))
        if "data" in tables:
            self.folders.append(run.folder / run.path_in(tables, "data", "the file"))
        listed = tables["observations"]
        listed = listed if isinstance(listed, list) and listed else [listed]
        instruments = [self._section(table, "observations", "file") for table in listed]
        window = self._section(tables.get("problem", {}), "problem")
        self.files = [self._located(table) for table in instruments]
        results = self._section(tables.get("output", {}), "output")
        transforms = [table.pop("transform", None) for table in instruments]
        models = built_in(da.models, nn.Module) | {"Integrator": da.Integrator}
        self.model = run.make(tables["model"], "[model]", models)
        self.solver, self.settings = self._solver(tables.get("solver", {}))
        self.observations = list(map(self._read, self.files, instruments))
        # The problem checks indices and matrices, which a transform would hide from it.
        self.problem = self._problem(dict(window))
        for found, transform in zip(self.observations, transforms, strict=True):
            if transform is not None:
                self._transform(found, str(transform).lower())
        if any(transforms):
            self.problem = self._problem(window)
        self._place_results(results, output)

    def _section(self, table: Any, name: str, *needed: str) -> dict[str, Any]:
        """Return a section once its keys are known, and its values of the right types."""
        checked = self.run.checked(table, f"[{name}]", SECTIONS[name], needed)
        for key, (kinds, description) in _TYPES.items():
            if key in checked and not isinstance(checked[key], kinds):
                raise self._error(name, f"{key} must be {description}, but it is {checked[key]!r}")
        return checked

    def _error(self, section: str, problem: object) -> ValueError:
        # The library's advice is in Python, which differs from TOML only in these words.
        advice = re.sub(r"(?<==)(True|False)\b", lambda word: word[0].lower(), str(problem))
        return ValueError(f"{self.run.path}: [{section}] {advice}")

    def _located(self, table: dict[str, Any]) -> Path:
        """Take ``file`` out of the table, and return it in the first folder that has it."""
        file = self.run.path_in(table, "file", "[observations]")
        del table["file"]
        places = list(dict.fromkeys(folder / file for folder in self.folders))
        for place in places:
            if place.exists():
                return place
        near = [other.name for place in places for other in place.parent.glob("*")]
        raise self._error(
            "observations",
            f"file was not found at {' or '.join(map(str, places))}.{suggestion(file.name, near)} "
            "To look in another folder, pass --data or set TORCHDA_DATA",
        )

    def _place_results(self, table: dict[str, Any], output: Path | None) -> None:
        """Set ``result``, ``plot`` and ``fields``. No output may overwrite an input."""

        def place(key: str, suffix: str) -> Path:
            if table.get(key, True) is True:
                return (output or Path()) / (self.run.path.stem + suffix)
            given = self.run.path_in(table, key, "[output]")
            return self.run.folder / given if output is None else output / given.name

        self.result = place("result", ".nc")
        self.plot = None if table.get("plot") is False else place("plot", ".png")
        taken = [*self.files, self.run.path, *self.run.code]
        for key, path in (("result", self.result), ("plot", self.plot)):
            if path and any(path.resolve() == other.resolve() for other in taken):
                raise self._error("output", f"{key} would overwrite {path}: give it another path")
            taken += [path] if path else []
        self.fields = {key: as_fields(table.get(key, ()), key) for key in ("include", "omit")}

    def _solver(self, given: Any) -> tuple[Solver | None, dict[str, Any]]:
        """Return the solver, or ``None`` for the default, and the other arguments of ``solve``."""
        table = {"name": given} if isinstance(given, str) else given
        if isinstance(table, dict) and plain(str(table.get("name"))) == "default":
            table = {key: value for key, value in table.items() if key != "name"}
        if not isinstance(table, dict) or "name" not in map(str.lower, table):
            if isinstance(table, dict) and (keys := table.keys() & {"search", "step", "members"}):
                raise self._error("solver", f"needs the name of the solver that takes {min(keys)}")
            settings, solver = self._section(table, "solver"), None
        else:
            general = [key for key in table if plain(key) in map(plain, SECTIONS["solver"][1:])]
            settings = self._section({key: table[key] for key in general}, "solver")
            own = {key: value for key, value in table.items() if key not in general}
            for key, kind in (("search", Search), ("step", Step)):
                if key in own:
                    own[key] = self.run.make(own[key], f"{key} in [solver]", built_in(da, kind))
            solver = self.run.make(own, "[solver]", built_in(da, Solver), SECTIONS["solver"][1:])
        seed = as_count(settings.pop("seed", 0), "seed")
        return solver, settings | {"generator": torch.Generator().manual_seed(seed)}

    def _resolve_cov(self, table: dict[str, Any], section: str, prefix: str = "") -> None:
        """Leave ``cov`` in the table, from a standard deviation or from a named covariance."""
        cov, std = f"{prefix}cov", f"{prefix}std"
        if std in table:
            if cov in table:
                raise self._error(section, f"has both {cov} and {std}: keep one")
            deviation = as_real(table.pop(std), std)
            if deviation.ndim > 1 or not (deviation > 0).all():
                raise self._error(section, f"{std} must be a positive number, or a list of them")
            table[cov] = deviation.square()
        elif cov in table:
            table[cov] = self.run.value(table[cov], f"{cov} in [{section}]")

    def _read(self, file: Path, table: dict[str, Any]) -> LabeledObservations:
        self._resolve_cov(table, "observations")
        if "cov" not in table:
            raise self._error("observations", "must state the errors: give std, or cov (variance)")
        if isinstance(table.get("operator"), str | dict):
            table["operator"] = self.run.make(table["operator"], "operator in [observations]", {})
        if "loss" in table:
            table["loss"] = self.run.value(table["loss"], "loss in [observations]")
        try:
            found = da.read_observations(file, **table)
        except (TypeError, ValueError) as error:
            raise self._error("observations", error) from None
        if found.values.isnan().all():
            raise self._error("observations", f"{file} has no values in {found.names[:10]}")
        clock, dt = found.clock, getattr(self.model, "dt", None)
        guessed = "step" not in table and clock is not None and not clock.dated
        if guessed and clock and isinstance(dt, float) and not np.isclose(clock.step, dt):
            raise self._error(
                "observations",
                f"needs step, the time in the file that one model step spans: the rows are "
                f"{clock.step:g} apart, and the model's dt is {dt:g}",
            )
        return found

    def _transform(self, found: LabeledObservations, name: str) -> None:
        """Apply a function to the observed values and to the operator, in place."""
        if name not in TRANSFORMS:
            raise self._error("observations", f"transform must be one of {list(TRANSFORMS)}")
        operator = found.operator
        if not (operator is None or isinstance(operator, Tensor)):
            raise self._error("observations", "transform needs an operator of indices or a matrix")
        values = TRANSFORMS[name](found.values)
        if (lost := ~values.isfinite() & found.values.isfinite()).any():
            *_, row, column = index = lost.nonzero()[0].tolist()
            raise self._error(
                "observations",
                f"{found.names[column]!r} is {found.values[tuple(index)]:g} at the time "
                f"{found.times[row]}, which has no {name}. List it in missing, or drop transform",
            )
        found.values, found.operator = values, Transformed(TRANSFORMS[name], operator)

    def _problem(self, table: dict[str, Any]) -> Window:
        """Return a weak constraint if the table states a model error, else a strong one."""
        self._resolve_cov(table, "problem", "background_")
        self._resolve_cov(table, "problem", "model_error_")
        if "background" not in table:
            raise self._error("problem", "lacks 'background', a guess of the first state")
        if isinstance(table["background"], int | float):
            table["background"] = [table["background"]] * getattr(self.model, "n", 1)
        for key in ("estimate", "parameter_guess", "parameter_bounds"):
            if isinstance(table.get(key), dict):
                table[key] = _dotted(table[key])
        kind = da.WeakConstraint if "model_error_cov" in table else da.StrongConstraint
        if others := [key for key in table if key not in arguments_of(kind)]:
            raise self._error("problem", f"{others[0]} does not apply to a {kind.__name__}")
        try:
            return kind(self.model, self.observations, **table)
        except (TypeError, ValueError) as error:
            raise self._error("problem", error) from error


def _dotted(table: dict[str, Any]) -> dict[str, Any]:
    """Undo the nesting that TOML gives a key such as ``tendency.rate``."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = _dotted(value) if isinstance(value, dict) else {"": value}
        flat |= {f"{key}.{name}".rstrip("."): leaf for name, leaf in inner.items()}
    return flat
