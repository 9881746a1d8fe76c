"""The image file that ``torchda assimilate`` or ``torchda twin`` writes."""

from __future__ import annotations

from pathlib import Path

from torchda.core.extras import require
from torchda.results.disk import atomic, writable


class Picture:
    """A figure and its path. It is made before the solve, so that a bad path fails early."""

    def __init__(
        self, path: Path, option: str, size: tuple[float, float], panels: tuple[int, int] = (1, 1)
    ) -> None:
        figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
        self.path, self._figure, self.axes = path, figure, figure.subplots(*panels)
        self._format = path.suffix[1:].lower()
        kinds = figure.canvas.get_supported_filetypes()
        if self._format not in kinds:
            raise ValueError(f"{option} is {path}, but must end in one of {', '.join(kinds)}")
        path.parent.mkdir(parents=True, exist_ok=True)
        writable(path)

    def save(self) -> None:
        """Write the figure, atomically."""
        with atomic(self.path) as scratch:
            self._figure.savefig(scratch, format=self._format, dpi=120)
