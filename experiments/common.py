"""What every experiment shares: its options, its data, its tables and its figures."""

from __future__ import annotations

import argparse
import contextlib
import json
import weakref
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import torchda as da
from torchda import cluster


class Experiment:
    """The command line of one experiment. ``parser`` may bring options of its own."""

    def __init__(self, description: str | None, parser: argparse.ArgumentParser | None = None):
        parser = parser or argparse.ArgumentParser()
        parser.description = description
        parser.add_argument("--quick", action="store_true", help="a small run, for a check")
        parser.add_argument("--output", type=Path, default=Path("results"), help="for figures")
        parser.add_argument("--seed", type=int, default=0)
        cluster.add_arguments(parser)
        self.options = parser.parse_args()
        self.quick: bool = self.options.quick
        self.generator = torch.Generator().manual_seed(self.options.seed)
        stack = contextlib.ExitStack()
        where = cluster.solving(self.options.workers, self.options.scheduler)
        self._solve = stack.enter_context(where)
        weakref.finalize(self, stack.close)  # with the experiment, or at exit

    def solve(self, problem: Any, solver: Any = None, **options: Any) -> da.Solution:
        """Solve where the command line says."""
        return self._solve(problem, solver, **options)

    def save(self, figure: Figure, name: str) -> None:
        self.options.output.mkdir(parents=True, exist_ok=True)
        path = self.options.output / f"{name}.png"
        figure.savefig(path, dpi=120)
        print(f"Wrote {path}")


def data_folder(name: str) -> Path:
    """Return the folder of a public data set, or exit with the way to get it."""
    try:
        return da.datasets.fetch(name)
    except (FileNotFoundError, ImportError, ValueError) as error:
        raise SystemExit(str(error)) from None


def read_reference(path: Path) -> Any:
    """Return the results of an independent fit, or ``None``: they are no part of a download."""
    return json.loads(path.read_text()) if path.exists() else None


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    """Return a figure that needs no display, and its axes as a ``(rows, columns)`` array."""
    figure = Figure(figsize=(1 + 3.6 * columns, 0.6 + 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def print_columns(title: str, columns: Iterable[tuple[str, Iterable[Any] | None]]) -> None:
    """Print a table from its headings and columns, without those that are ``None``."""
    header, values = zip(*(pair for pair in columns if pair[1] is not None), strict=True)
    print_table(title, header, zip(*values, strict=True))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with real numbers to four digits."""

    def text(value: Any) -> str:
        value = value.item() if hasattr(value, "item") else value
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    lines = [list(header), *([text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
