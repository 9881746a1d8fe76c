"""Fit a model to a file of observations, as a run file describes."""

from __future__ import annotations

import argparse
import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

import torchda as da
from torchda import cluster
from torchda.cli import report
from torchda.cli.job import Job
from torchda.cli.picture import Picture
from torchda.cli.run_file import RunFile
from torchda.cli.sections import SectionedFile
from torchda.core.warning import warn
from torchda.results.disk import atomic, require_netcdf, writable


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
    file = SectionedFile(options.run)
    with _locating_user_errors(file, options.traceback):
        job = Job(file, options.data, options.output)
        size, panels = ((8, 4.5), (1, 1)) if job.grid is None else ((10, 7.5), (2, 2))
        picture = Picture(job.plot, "plot", size, panels) if job.plot else None
        job.result.parent.mkdir(parents=True, exist_ok=True)
        writable(job.result)
        print(report.inputs(job), flush=True)
        with cluster.solving(options.workers, options.scheduler) as solve:
            solution = solve(job.problem, job.solver, **job.settings)
        if set(solution.counts) <= report.FAILED:
            raise ValueError("no member has an estimate, so nothing was written")
        solution.settings["run_file"] = file.text
        # Both files are whole before either replaces an earlier one.
        with atomic(job.result) as scratch:
            solution.save(scratch, **job.fields)
            stored = da.load(scratch)
            print(report.results(stored), flush=True)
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
            own = [(name, line) for name, line in places if Path(name).resolve() in file.code]
            if own:
                if in_full:
                    traceback.print_exception(error)
                name, line = own[-1]
                raise ValueError(f"{name}, line {line}: {type(error).__name__}: {error}") from None
            cause = cause.__cause__
        raise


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
