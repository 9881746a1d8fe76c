"""Fit a model to a file of observations, as a run file describes."""

from __future__ import annotations

import argparse
import contextlib
import textwrap
import traceback
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchda as da
from torchda import cluster
from torchda.cli.job import SECTIONS, Job
from torchda.cli.picture import Picture
from torchda.cli.run_file import RunFile
from torchda.core.warning import warn
from torchda.files.table import abridged
from torchda.results.disk import atomic, require_netcdf, writable

#: The most lines of estimates that are printed for the parameters, and for the first state.
LINES = 12
FAILED = {da.Status.DIVERGED, da.Status.NONFINITE_START, da.Status.OVERFLOW}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``torchda assimilate``."""
    add = parser.add_argument
    add("run", type=Path, metavar="RUN.toml", help="the run file: see docs/command.md")
    add("--data", type=Path, metavar="FOLDER", help="look here first for the data files")
    add("--output", "-o", type=Path, metavar="FOLDER", help="write the result and the plot here")
    add("--traceback", action="store_true", help="show in full an error in your own model")
    cluster.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    """Solve, print the estimates, and write the result and the plot."""
    require_netcdf()
    file = RunFile(options.run, SECTIONS)
    with _locating_user_errors(file, options.traceback):
        job = Job(file, options.data, options.output)
        size, panels = ((8, 4.5), (1, 1)) if job.grid is None else ((10, 7.5), (2, 2))
        picture = Picture(job.plot, "plot", size, panels) if job.plot else None
        job.result.parent.mkdir(parents=True, exist_ok=True)
        writable(job.result)
        print(_inputs(job), flush=True)
        with cluster.solving(options.workers, options.scheduler) as solve:
            solution = solve(job.problem, job.solver, **job.settings)
        if set(solution.counts) <= FAILED:
            raise ValueError("no member has an estimate, so nothing was written")
        solution.settings["run_file"] = file.text
        # Both files are whole before either replaces an earlier one.
        with atomic(job.result) as scratch:
            solution.save(scratch, **job.fields)
            stored = da.load(scratch)
            print(_results(stored), flush=True)
            drawn = picture is not None and _draw(solution, stored, picture, job.ylabel)
    print(f"\nWrote {job.result}" + (f" and {job.plot}" if drawn else ""))


@contextlib.contextmanager
def _locating_user_errors(file: RunFile, in_full: bool) -> Iterator[None]:
    """Turn an exception that passed through the user's module into a message with its line."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:
            frames = traceback.extract_tb(cause.__traceback__)
            places = [(frame.filename, frame.lineno) for frame in frames]
            if isinstance(cause, SyntaxError):
                places.append((str(cause.filename), cause.lineno))
            if own := [
                f"{name}, line {line}" for name, line in places if Path(name).resolve() in file.code
            ]:
                if in_full:
                    traceback.print_exception(error)
                raise ValueError(f"{own[-1]}: {type(error).__name__}: {error}") from None
            cause = cause.__cause__
        raise


def _inputs(job: Job) -> str:
    """Return a summary of the files that were read, and of the window."""
    lines = [job.description.strip(), ""] if job.description else []
    if job.dataset:
        lines += textwrap.wrap(da.datasets.credit(job.dataset), 90)
    for file, found in zip(job.files, job.observations, strict=True):
        names = abridged(found.names, 6)
        if found.grid is not None:
            steps = len(set(found.steps))
            lines.append(f"Read {file}: {names} at {len(found.steps):,} points, in {steps:,} steps")
            continue
        # Rows that pad a member with fewer times are not missing.
        rows = torch.from_numpy(found.times == found.times)
        count, missing = found.values.shape[-2], int((found.values.isnan() & rows[..., None]).sum())
        lines.append(f"Read {file}: {names} at {count:,} times, {missing:,} missing")
    for file, inputs in job.inputs:
        lines.append(
            f"Read {file}: inputs {abridged(inputs.names, 6)} in {inputs.shape[-2]:,} rows"
        )
    clock = next((found.clock for found in job.observations if found.clock), None)
    span = f", {clock}" if clock else ""
    return "\n".join(
        [*lines, f"{type(job.problem).__name__} over {job.problem.steps:,} steps{span}"]
    )


def _results(solution: da.Solution) -> str:
    """Return the table of estimates, the status and the cost, as they are printed."""
    count, has_std = solution.cost.numel(), hasattr(solution, "std")
    good = ~torch.isin(solution.status.flatten(), torch.tensor(list(FAILED), device="cpu"))

    def rows(labels: list[str], values: Tensor, std: Tensor | None) -> list[tuple[str, ...]]:
        """One row for each of the first entries, with medians over the members."""
        values = values.reshape(count, -1)[good, : len(labels)].double()
        errors = ["-"] * len(labels)
        if std is not None:
            medians = std.reshape(count, -1)[good, : len(labels)].median(0).values.tolist()
            errors = [f"{s:.3g}" if np.isfinite(s) else "undetermined" for s in medians]
        spans = [f"{v.min():.4g} to {v.max():.4g}" if count > 1 else "" for v in values.T]
        middles = (f"{np.median(v.numpy()):.6g}" for v in values.T)
        return list(zip(labels, middles, errors, spans, strict=True))

    parameters, size = [], 0
    for name, values in solution.parameters.items():
        shape = values.shape[len(solution.batch_shape) :]
        entries = zip(range(LINES), np.ndindex(*shape), strict=False)
        labels = [f"{name}{list(index) if index else ''}" for _, index in entries]
        parameters += rows(labels, values, solution.parameter_std[name] if has_std else None)
        size += shape.numel()
    n = solution.x.shape[-1]
    names = solution.names or [f"x{i}" for i in range(min(n, LINES))]
    labels = [f"{name} at step 0" for name in names[:LINES]]
    table: list[tuple[str, ...]] = [
        ("", "estimate", "std", "") if count == 1 else ("", "median", "median std", "range")
    ]
    table += parameters[:LINES]
    if solution.labels.grid is None:  # the first cells of a map would tell nothing
        table += rows(labels, solution.x, solution.std if has_std else None)
    width = max(len(row[0]) for row in table)
    lines = [""] + [
        f"{label:{width}}  {value:>12}  {std:>12}  {span}".rstrip()
        for label, value, std, span in table
    ]
    if solution.labels.grid is not None:
        lines = [
            *(lines if parameters else []),
            "",
            f"The result has the fields on {solution.labels.grid}",
        ]
        n = 0
    if more := size + n + 1 - len(table):
        lines.append(f"and {more:,} more in the result")
    lines += _factors(solution, good)
    ends = ", ".join(f"{number:,} {end.name.lower()}" for end, number in solution.counts.items())
    cost, iterations = solution.cost.flatten()[good].median(), int(solution.iterations.max())
    lines += [
        "",
        f"Status: {ends}",
        f"Cost: {cost:.6g}, after {iterations} iterations"
        if count == 1
        else f"Cost: median {cost:.6g}, after at most {iterations} iterations",
    ]
    if solution.substeps is not None:
        least, most = int(solution.substeps.min()), int(solution.substeps.max())
        lines.append(f"Substeps: {most:,}" if least == most else f"Substeps: {least:,} to {most:,}")
    if coarse := int(solution.step_too_coarse.sum()):
        lines.append(f'The step is too coarse for {coarse:,} of {count:,}: set substeps = "auto".')
    if flagged := int(solution.implausible.sum()):
        lines.append(
            f"The cost of {flagged:,} of {count:,} is too high for the stated errors: they may be "
            "too small, the model wrong, or the minimum a local one."
        )
    return "\n".join(lines)


def _factors(solution: da.Solution, good: Tensor) -> list[str]:
    """Return the lines on what ``calibrate`` found, with medians over the ``good`` members."""
    if (factors := solution._outcome.factors) is None:
        return []
    count, lines = len(good), []
    for key in factors.value:
        value, std, zero = (tables[key][good] for tables in factors)
        first = torch.ones_like(zero[0])  # of each run of variables that share a factor
        first[1:] = (value[:, 1:] != value[:, :-1]).any(0) | (std[:, 1:] != std[:, :-1]).any(0)
        for i in first.nonzero()[:, 0].tolist():
            error = float(std[:, i].nanmedian())
            line = f"{key}[{i}]" if first.sum() > 1 else key
            line = f"  {line:18}  {np.median(value[:, i].numpy()):12.6g}"
            line += f"  ± {error:.3g}" if np.isfinite(error) else ""
            for words, flags in (("goes to zero", zero), ("undetermined", std.isinf())):
                if number := int(flags[:, i].sum()):
                    line += f"  {words}" + f" in {number:,} of {count:,}" * (count > 1)
            lines.append(line)
    if len(lines) > LINES:
        lines[LINES:] = [f"  and {len(lines) - LINES:,} more in the result"]
    return ["", "Factors on the stated variances" + ", as medians" * (count > 1) + ":", *lines]


def _draw(solution: da.Solution, stored: da.Solution, picture: Picture, ylabel: str | None) -> bool:
    """Plot what was affordable to save, and say whether there was anything."""
    if not hasattr(stored, "trajectory"):
        warn("there is no plot, as the trajectory was left out")
        return False
    if stored.labels.grid is None:
        band = hasattr(stored, "trajectory_std")
        da.plot.analysis(solution, picture.axes, band=band, split=ylabel is None)
        if ylabel is not None:
            picture.axes.set_ylabel(ylabel, parse_math=False)
    else:
        da.plot.maps(stored, picture.axes)
    picture.save()
    return True
