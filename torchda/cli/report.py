"""What ``torchda assimilate`` prints before and after the solve."""

from __future__ import annotations

import itertools
import textwrap
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchda as da
from torchda.cli.job import Job
from torchda.files.reading import LabeledObservations
from torchda.files.table import abridged

#: The most lines that are printed for the parameters, for the first state, and for the factors.
LINES = 12
#: A member that ends so has no estimate.
FAILED = {da.Status.DIVERGED, da.Status.NONFINITE_START, da.Status.OVERFLOW}


class _Row(NamedTuple):
    """A line of the table of estimates. ``span`` is their range over a batch."""

    label: str
    estimate: str
    std: str
    span: str


def inputs(job: Job) -> str:
    """Return a summary of the files that were read, and of the window."""
    lines = [job.description.strip(), ""] if job.description else []
    if job.dataset:
        lines += textwrap.wrap(da.datasets.credit(job.dataset), 90)
    for file, found in zip(job.files, job.observations, strict=True):
        lines.append(f"Read {file}: {abridged(found.names, 6)} at {_extent(found)}")
    for file, table in job.inputs:
        lines.append(f"Read {file}: inputs {abridged(table.names, 6)} in {table.shape[-2]:,} rows")
    clock = next((found.clock for found in job.observations if found.clock), None)
    span = f", {clock}" if clock else ""
    lines.append(f"{type(job.problem).__name__} over {job.problem.steps:,} steps{span}")
    return "\n".join(lines)


def _extent(found: LabeledObservations) -> str:
    if found.grid is not None:
        return f"{len(found.steps):,} points, in {len(set(found.steps)):,} steps"
    # Rows that pad a member with fewer times are not missing.
    timed = torch.from_numpy(~np.isnan(found.times))
    missing = int((found.values.isnan() & timed[..., None]).sum())
    return f"{found.values.shape[-2]:,} times, {missing:,} missing"


def results(solution: da.Solution) -> str:
    """Return the table of estimates, the status and the cost, as they are printed."""
    good = ~torch.isin(solution.status.flatten(), torch.tensor(list(FAILED), device="cpu"))
    lines = [*_estimates(solution, good), *_factors(solution, good), "", *_status(solution, good)]
    return "\n".join(lines)


def _estimates(solution: da.Solution, good: Tensor) -> list[str]:
    """Return the lines on the first entries of the parameters and of the first state."""
    has_std, grid = hasattr(solution, "std"), solution.labels.grid
    rows: list[_Row] = []
    total = 0
    for name, values in solution.parameters.items():
        shape = values.shape[len(solution.batch_shape) :]
        indices = itertools.islice(np.ndindex(*shape), LINES)
        labels = [f"{name}{list(index) if index else ''}" for index in indices]
        rows += _rows(labels, values, solution.parameter_std[name] if has_std else None, good)
        total += shape.numel()
    rows = rows[:LINES]
    if grid is None:  # the first cells of a map would tell nothing
        n = solution.x.shape[-1]
        names = solution.names or [f"x{i}" for i in range(min(n, LINES))]
        labels = [f"{name} at step 0" for name in names[:LINES]]
        rows += _rows(labels, solution.x, solution.std if has_std else None, good)
        total += n
    lines = ["", *_aligned(rows, batched=len(good) > 1)] if rows else []
    if grid is not None:
        lines += ["", f"The result has the fields on {grid}"]
    if more := total - len(rows):
        lines.append(f"and {more:,} more in the result")
    return lines


def _rows(labels: list[str], values: Tensor, std: Tensor | None, good: Tensor) -> list[_Row]:
    """Return a row for each of the first entries, with medians over the ``good`` members."""
    count = len(good)
    values = values.reshape(count, -1)[good, : len(labels)].double()
    errors = ["-"] * len(labels)
    if std is not None:
        medians = std.reshape(count, -1)[good, : len(labels)].median(0).values.tolist()
        errors = [f"{s:.3g}" if np.isfinite(s) else "undetermined" for s in medians]
    spans = [f"{v.min():.4g} to {v.max():.4g}" if count > 1 else "" for v in values.T]
    middles = (f"{np.median(v.numpy()):.6g}" for v in values.T)
    return [_Row(*cells) for cells in zip(labels, middles, errors, spans, strict=True)]


def _aligned(rows: list[_Row], batched: bool) -> list[str]:
    header = (
        _Row("", "median", "median std", "range") if batched else _Row("", "estimate", "std", "")
    )
    width = max(len(row.label) for row in rows)
    return [
        f"{row.label:{width}}  {row.estimate:>12}  {row.std:>12}  {row.span}".rstrip()
        for row in (header, *rows)
    ]


def _factors(solution: da.Solution, good: Tensor) -> list[str]:
    """Return the lines on what ``calibrate`` found, with medians over the ``good`` members."""
    if (factors := solution._outcome.factors) is None:
        return []
    count, lines = len(good), []
    for key in factors.value:
        value, std, zero = factors.value[key][good], factors.std[key][good], factors.zero[key][good]
        first = torch.ones_like(zero[0])  # of each run of variables that share a factor
        first[1:] = (value[:, 1:] != value[:, :-1]).any(0) | (std[:, 1:] != std[:, :-1]).any(0)
        for i in first.nonzero()[:, 0].tolist():
            label = f"{key}[{i}]" if first.sum() > 1 else key
            line = f"  {label:18}  {np.median(value[:, i].numpy()):12.6g}"
            if np.isfinite(error := float(std[:, i].nanmedian())):
                line += f"  ± {error:.3g}"
            for words, flags in (("goes to zero", zero), ("undetermined", std.isinf())):
                if number := int(flags[:, i].sum()):
                    line += f"  {words} in {number:,} of {count:,}" if count > 1 else f"  {words}"
            lines.append(line)
    if len(lines) > LINES:
        lines[LINES:] = [f"  and {len(lines) - LINES:,} more in the result"]
    title = "Factors on the stated variances"
    return ["", f"{title}, as medians:" if count > 1 else f"{title}:", *lines]


def _status(solution: da.Solution, good: Tensor) -> list[str]:
    """Return the lines on how the solve ended, and on what casts doubt on it."""
    count = len(good)
    ends = ", ".join(f"{number:,} {end.name.lower()}" for end, number in solution.counts.items())
    cost, iterations = solution.cost.flatten()[good].median(), int(solution.iterations.max())
    lines = [f"Status: {ends}"]
    if count == 1:
        lines.append(f"Cost: {cost:.6g}, after {iterations} iterations")
    else:
        lines.append(f"Cost: median {cost:.6g}, after at most {iterations} iterations")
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
    return lines
