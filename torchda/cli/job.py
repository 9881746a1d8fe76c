"""Turn a run file into a problem, a solver and output paths, for ``torchda assimilate``."""

from __future__ import annotations

import glob
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

import torchda as da
from torchda.cli import driving, gridded
from torchda.cli.run_file import arguments_of, built_in
from torchda.cli.sections import SECTIONS, SectionedFile
from torchda.cli.solver_section import solver_and_settings
from torchda.cli.transforms import apply_transform
from torchda.core.tensors import as_real
from torchda.files.alignment import last_step
from torchda.files.inputs import LabeledInputs
from torchda.files.reading import LabeledObservations
from torchda.files.table import suggestion
from torchda.problems.window import Window
from torchda.results.stored import as_fields


class Job:
    """All that a run file asks for, checked before any solving starts.

    Attributes:
        folders: Where data files are looked for, in this order.
        files, observations: The file or pattern of each instrument, and what was read from it.
        inputs: The file of each section of inputs, and what was read from it.
        solver: ``None`` for the default.
        settings: Keyword arguments of ``solve``.
        result, plot: The paths to write. ``plot`` is ``None`` if there is to be none.
        fields: ``include`` and ``omit``, for ``save``.
    """

    def __init__(self, run: SectionedFile, data: Path | None, output: Path | None) -> None:
        self.run = run
        keys = [*SECTIONS, "data", "dataset", "description"]
        tables = run.checked(run.tables, "the file", keys, ["observations", "model"])
        self.description = tables.get("description", "")
        if not isinstance(self.description, str):
            raise ValueError(f"{run.path}: description must be text, not {self.description!r}")
        self.dataset: str | None = tables.get("dataset")
        if self.dataset not in (None, *da.datasets.names()):
            known = ", ".join(da.datasets.names())
            raise ValueError(f"{run.path}: dataset must be one of {known}, not {self.dataset!r}")
        self.folders = _folders(run, tables, data)

        listed = _as_list(tables["observations"])
        instruments = [run.section(table, "observations", "file") for table in listed]
        window = self.run.section(tables.get("problem", {}), "problem")
        #: The files of the grid, of fields, of inputs and of members' parameters.
        self.other_files: list[Path] = []
        self.grid = self._grid(tables["grid"]) if "grid" in tables else None
        self.files = [self._located(table) for table in instruments]
        results = self.run.section(tables.get("output", {}), "output")
        transforms = [table.pop("transform", None) for table in instruments]
        models = built_in(da.models, nn.Module) | {"Integrator": da.Integrator}
        self.model = run.make(tables["model"], "[model]", models)
        self.solver, self.settings = solver_and_settings(run, tables.get("solver", {}))

        self.observations = list(map(self._read, self.files, instruments))
        self.inputs: list[tuple[Path, LabeledInputs]] = []
        if "inputs" in tables:
            self._add_inputs(window, tables["inputs"], instruments[0])
        self._add_parameters(window, tables.get("members"), instruments[0])
        self.problem = self._transformed_problem(window, transforms)
        self._place_results(results, output)

    def _places(self, file: Path) -> Iterator[Path]:
        """Yield where a file may be. The data set is last, as it may need a download."""
        yield from dict.fromkeys(folder / file for folder in self.folders)
        if self.dataset is not None:
            yield da.datasets.fetch(self.dataset).parent / file

    def _located(self, table: dict[str, Any], section: str = "observations") -> Path:
        """Take ``file`` out of the table, and return it in the first folder that has it."""
        file = self.run.path_in(table, "file", f"[{section}]")
        del table["file"]
        places = []
        for place in self._places(file):
            places.append(place)
            if place.exists():
                return place
            if section == "observations" and (matches := glob.glob(str(place), recursive=True)):
                self.other_files += map(Path, matches)
                return place
        near = [other.name for place in places for other in place.parent.glob("*")]
        raise self.run.error(
            section,
            f"file was not found at {' or '.join(map(str, places))}.{suggestion(file.name, near)} "
            "To look in another folder, pass --data or set TORCHDA_DATA",
        )

    def _field(self, table: dict[str, Any], section: str) -> Any:
        """Return the variables that ``file`` and ``variable`` name."""
        self.other_files.append(file := self._located(table, section))
        with self.run.within(section):
            return gridded.read_field(file, table.get("variable"))

    def _grid(self, given: Any) -> da.Grid:
        table = self.run.section(given, "grid")
        if "file" not in table:
            with self.run.within("grid"):
                return gridded.listed_grid(table)
        if others := table.keys() & {"coords", "channels"}:
            raise self.run.error("grid", f"has both file and {min(others)}: keep one")
        field = self._field(table, "grid")
        with self.run.within("grid"):
            return da.Grid.from_xarray(field, table.get("periodic"))

    def _place_results(self, table: dict[str, Any], output: Path | None) -> None:
        """Set ``result``, ``plot``, ``ylabel`` and ``fields``. No output may overwrite an input."""

        def place(key: str, suffix: str) -> Path:
            if table.get(key, True) is True:
                return (output or Path()) / (self.run.path.stem + suffix)
            given = self.run.path_in(table, key, "[output]")
            return self.run.folder / given if output is None else output / given.name

        self.result = place("result", ".nc")
        self.plot = None if table.get("plot") is False else place("plot", ".png")
        self.ylabel: str | None = table.get("ylabel")
        if self.ylabel is not None and self.grid is not None:
            raise self.run.error(
                "output", "ylabel does not apply to the maps of a [grid]: remove it"
            )
        taken = [*self.files, *self.other_files, self.run.path, *self.run.code]
        for key, path in (("result", self.result), ("plot", self.plot)):
            if path and any(path.resolve() == other.resolve() for other in taken):
                raise self.run.error(
                    "output", f"{key} would overwrite {path}: give it another path"
                )
            taken += [path] if path else []
        self.fields = {key: as_fields(table.get(key, ()), key) for key in ("include", "omit")}

    def _resolve_cov(self, table: dict[str, Any], section: str, prefix: str = "") -> None:
        """Leave ``cov`` in the table, from a standard deviation or from a named covariance."""
        cov, std = f"{prefix}cov", f"{prefix}std"
        if std in table:
            if cov in table:
                raise self.run.error(section, f"has both {cov} and {std}: keep one")
            if section == "observations" and _names_columns(table[std]):
                return
            deviation = as_real(table.pop(std), std)
            # Only the background and the model may be exact.
            allowed = deviation >= 0 if prefix else deviation > 0
            if deviation.ndim > 1 or not allowed.all():
                kind = "a positive number or 0" if prefix else "a positive number"
                raise self.run.error(section, f"{std} must be {kind}, or a list of them")
            table[cov] = deviation.square()
        elif prefix and self.grid is not None and gridded.is_correlated(table.get(cov)):
            with self.run.within(section, f"{cov}: "):
                table[cov] = gridded.covariance(self.grid, table[cov])
        elif cov in table:
            table[cov] = self.run.value(table[cov], f"{cov} in [{section}]")

    def _read(self, file: Path, table: dict[str, Any]) -> LabeledObservations:
        self._resolve_cov(table, "observations")
        if "cov" not in table and "std" not in table:
            raise self.run.error(
                "observations", "must state the errors: give std, or cov (variance)"
            )
        if isinstance(table.get("operator"), str | dict):
            table["operator"] = self.run.make(table["operator"], "operator in [observations]", {})
        if "loss" in table:
            table["loss"] = self.run.value(table["loss"], "loss in [observations]")
        if "position" in table:
            if self.grid is None:
                raise self.run.error("observations", "has position, which needs a section [grid]")
            table["grid"] = self.grid
        with self.run.within("observations"):
            found = da.read_observations(file, **table)
        if found.values.isnan().all():
            raise self.run.error("observations", f"{file} has no values in {found.names[:10]}")
        clock, dt = found.clock, getattr(self.model, "dt", None)
        if "step" in table or clock is None or clock.dated:
            return found
        if isinstance(dt, float) and not np.isclose(clock.step, dt):
            raise self.run.error(
                "observations",
                f"needs step, the time in the file that one model step spans: the rows are "
                f"{clock.step:g} apart, and the model's dt is {dt:g}",
            )
        return found

    def _source(
        self, given: Any, section: str, observed: dict[str, Any]
    ) -> tuple[Path, dict[str, Any]]:
        """Return a section's file and options: by default those of the first observations."""
        table = self.run.section(given, section)
        file = self._located(table, section) if "file" in table else self.files[0]
        self.other_files.append(file)
        if not file.exists():
            raise self.run.error(section, "needs file, since that of the observations is a pattern")
        if self.files[0].exists() and file.samefile(self.files[0]):
            if section == "inputs" and "columns" not in table:
                raise self.run.error(section, f"needs columns, to tell the inputs in {file}")
            table = driving.inherited(observed, SECTIONS[section]) | table
        return file, table

    def _add_inputs(self, window: dict[str, Any], listed: Any, observed: dict[str, Any]) -> None:
        """Read ``[inputs]``, or each ``[[inputs]]``, into the problem's arguments."""
        if "inputs" in window:
            raise self.run.error("problem", "has inputs, and so has the section [inputs]: keep one")
        like = self.observations[0]
        # The window is as long as the longest instrument, whose clock the others share.
        last = max(last_step(found) for found in self.observations)
        length = window.get("steps", math.ceil(last) if last > last_step(like) else None)
        for given in _as_list(listed):
            file, table = self._source(given, "inputs", observed)
            if table.get("time") is not False:
                defaults = {"start": observed.get("start"), "steps": length or None}
                table = defaults | table
            with self.run.within("inputs"):
                self.inputs.append((file, da.read_inputs(file, like=like, **table)))
        with self.run.within("inputs"):
            window["inputs"] = driving.joined([found for _, found in self.inputs])

    def _add_parameters(self, window: dict[str, Any], given: Any, observed: dict[str, Any]) -> None:
        """Replace the names of columns in ``parameters`` by each member's value."""
        values = _dotted(window.get("parameters", {}))
        if any(isinstance(value, str) for value in values.values()):
            file, table = self._source({} if given is None else given, "members", observed)
            with self.run.within("problem", "parameters: "):
                values = driving.parameter_values(values, file, table, self.observations[0])
        elif given is not None:
            advice = 'name one in [problem], as in parameters = { area = "Area" }'
            raise self.run.error("members", f"is given, but no column of it is used: {advice}")
        if values:
            window["parameters"] = values

    def _transformed_problem(self, table: dict[str, Any], transforms: list[Any]) -> Window:
        """Return the problem, once each instrument's ``transform`` is applied."""
        # The problem checks indices and matrices, which a transform would hide from it.
        problem = self._problem(dict(table))
        for found, transform in zip(self.observations, transforms, strict=True):
            if transform is not None:
                with self.run.within("observations"):
                    apply_transform(found, str(transform).lower())
        return self._problem(table) if any(transforms) else problem

    def _problem(self, table: dict[str, Any]) -> Window:
        """Return a weak constraint if the table states a model error, else a strong one."""
        self._resolve_cov(table, "problem", "background_")
        self._resolve_cov(table, "problem", "model_error_")
        if "background" not in table:
            raise self.run.error("problem", "lacks 'background', a guess of the first state")
        table["background"] = self._background(table["background"])
        for key in ("estimate", "parameter_guess", "parameter_bounds"):
            if isinstance(table.get(key), dict):
                table[key] = _dotted(table[key])
        kind = da.WeakConstraint if "model_error_cov" in table else da.StrongConstraint
        if others := [key for key in table if key not in arguments_of(kind)]:
            raise self.run.error("problem", f"{others[0]} does not apply to a {kind.__name__}")
        try:
            return kind(self.model, self.observations, grid=self.grid, **table)
        except (TypeError, ValueError) as error:
            raise self.run.error("problem", error) from error

    def _background(self, given: Any) -> Any:
        """Return a state for one number, or for a table that names a field's file."""
        if isinstance(given, int | float):
            return [given] * (self.grid.size if self.grid else getattr(self.model, "n", 1))
        if not isinstance(given, dict):
            return given
        if self.grid is None:
            raise self.run.error("problem", "background is a table, which needs a section [grid]")
        table = self.run.checked(given, "background in [problem]", gridded.FIELD_KEYS, ["file"])
        field = self._field(table, "problem")
        with self.run.within("problem"):
            return self.grid.flatten(field, "background")


def _folders(run: SectionedFile, tables: dict[str, Any], data: Path | None) -> list[Path]:
    folders = [run.folder] if data is None else [data, run.folder]
    if root := os.environ.get("TORCHDA_DATA"):
        folders.append(Path(root).expanduser())
    if "data" in tables:
        folders.append(run.folder / run.path_in(tables, "data", "the file"))
    return folders


def _as_list(section: Any) -> list[Any]:
    """Return the tables of ``[[name]]``, or the one of ``[name]``."""
    return section if isinstance(section, list) and section else [section]


def _names_columns(std: Any) -> bool:
    listed = std if isinstance(std, list) else [std]
    return any(isinstance(entry, str | dict) for entry in listed)


def _dotted(table: dict[str, Any]) -> dict[str, Any]:
    """Undo the nesting that TOML gives a key such as ``tendency.rate``."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = _dotted(value) if isinstance(value, dict) else {"": value}
        flat |= {f"{key}.{name}".rstrip("."): leaf for name, leaf in inner.items()}
    return flat
