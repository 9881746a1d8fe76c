"""A progress bar that appears only once a job has proved to be long.

``solve``, ``cycle`` and ``solve_sharded`` report to it. ``activity`` serves the work after a solve.
"""

from __future__ import annotations

import sys
import time
from typing import Any, Self

#: Seconds before a bar shows unasked.
DELAY = 2.0


class Progress:
    """Call it with the number of units just finished. ``show=None`` waits for ``DELAY``."""

    def __init__(self, total: int, show: bool | None, unit: str = "member") -> None:
        self.total, self.unit, self.finished, self.calls = total, unit, 0, 0
        self.due = time.monotonic() + {None: DELAY, True: 0.0, False: float("inf")}[show]
        self.bar: Any = None

    def __call__(self, finished: int) -> None:
        self.finished += finished
        self.calls += 1
        if time.monotonic() < self.due:
            return
        if self.bar is None:
            from tqdm.auto import tqdm  # most solves end before its import would pay

            pause = 0.1 if sys.stderr and sys.stderr.isatty() else 1.0  # spare a log file
            self.bar = tqdm(
                total=self.total, unit=self.unit, leave=False, miniters=0, mininterval=pause
            )
        if self.unit == "member":  # they may all end together, so the passes show life
            self.bar.set_postfix_str(f"pass {self.calls}", refresh=False)
        self.bar.update(self.finished - self.bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.bar is not None:
            self.bar.close()
