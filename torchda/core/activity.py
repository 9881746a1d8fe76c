"""A progress bar for results that are computed after a solve, and only once they prove slow.

Much of that time can pass within one factorization, so a thread draws the bar. It is shared by
all work, and ends when there is none: short work pays for no thread of its own.
"""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from torchda.core import progress

T = TypeVar("T")

#: Seconds between two looks at the work in hand.
INTERVAL = 0.1


@dataclass(eq=False)
class _Activity:
    """What is being computed, how to do without it, and how far it has come."""

    name: str
    advice: str
    start: float
    #: The share that is done, and that of the innermost item that ``counted`` gave out.
    done: float = 0.0
    span: float = 1.0
    bar: Any = None
    drawn: float = -float("inf")

    def draw(self, now: float) -> None:
        pause = INTERVAL if sys.stderr.isatty() else 1.0  # spare a log file
        if now < max(self.start + progress.DELAY, self.drawn + pause):
            return
        from tqdm.auto import tqdm  # most work ends before its import would pay

        share = f"{self.done:.0%}, " if self.done else ""
        text = f"{self.name}: {share}{tqdm.format_interval(now - self.start)}"
        text += f" ({self.advice})" if self.advice else ""
        if self.bar is None:
            self.bar = tqdm(desc=text, total=1.0, leave=False, bar_format="{desc} |{bar}|")
        self.bar.n, self.drawn = self.done, now
        self.bar.set_description_str(text)


class _Display:
    """Draws the activities of all threads."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.is_running = threading.Lock(), False
        self.activities: set[_Activity] = set()

    def add(self, activity: _Activity) -> None:
        with self.lock:
            self.activities.add(activity)
            if not self.is_running:
                with contextlib.suppress(RuntimeError):  # no thread starts while Python exits
                    threading.Thread(target=self._run, name="torchda progress", daemon=True).start()
                    self.is_running = True

    def remove(self, activity: _Activity) -> None:
        with self.lock:
            self.activities.discard(activity)
            if activity.bar is not None:
                activity.bar.close()

    def _run(self) -> None:
        while True:
            time.sleep(INTERVAL)
            with self.lock:
                if not self.activities or sys.stderr is None:
                    self.is_running = False
                    return
                for activity in self.activities:
                    with contextlib.suppress(OSError, ValueError):  # the stream may be closed
                        activity.draw(time.monotonic())


_display = _Display()
_current: ContextVar[_Activity | None] = ContextVar("activity", default=None)
if hasattr(os, "register_at_fork"):  # a child has the lock, but not the thread
    os.register_at_fork(after_in_child=_display.reset)


@contextlib.contextmanager
def activity(name: str, advice: str = "", show: bool = True) -> Iterator[None]:
    """Show a bar once the block has taken ``progress.DELAY`` seconds.

    Blocks within it share its bar and its clock. The outermost one that has ``advice`` names the
    bar, as that is the call which the user can change.
    """
    outer = _current.get()
    if not show or (outer is not None and outer.advice):
        yield
    elif outer is not None:
        before = outer.name
        outer.name, outer.advice, outer.done, outer.span = f"{before}, {name}", advice, 0.0, 1.0
        try:
            yield
        finally:
            outer.name, outer.advice, outer.done, outer.span = before, "", 0.0, 1.0
    else:
        token = _current.set(own := _Activity(name, advice, time.monotonic()))
        try:
            _display.add(own)
            yield
        finally:
            _current.reset(token)
            _display.remove(own)


def counted(items: Iterable[T]) -> Iterator[T]:
    """Yield the items, each an equal share of the activity or of an enclosing loop's item."""
    if (own := _current.get()) is None:
        yield from items
        return
    listed, start, span = list(items), own.done, own.span
    for index, item in enumerate(listed):
        own.done, own.span = start + span * index / len(listed), span / len(listed)
        yield item
    own.done, own.span = start, span  # another loop may follow within the same share
