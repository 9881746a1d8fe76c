"""A folder of finished shards. Each is a saved solution, stamped with the sweep it belongs to."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
from pathlib import Path

import torch

from torchda.cluster.fingerprint import fingerprint
from torchda.cluster.shard import Sweep
from torchda.core.extras import require
from torchda.results import saving
from torchda.results.disk import PathLike, writable
from torchda.results.stored import Stored


def _stamp(sweep: Sweep) -> dict[str, str | int]:
    """Return what must match, under the words that an error uses for it."""
    problem = sweep.problem
    held = {name: value for name, value in vars(problem).items() if name != "observations"}
    data = {name: held.pop(name, None) for name in (*problem.data, "batch_shape", "dtype")}
    settings = sorted(sweep.options.items()), sweep.include, torch.get_default_dtype()
    return {
        "data, covariances or operators": fingerprint(data),
        "model (its weights, attributes or code)": fingerprint((type(problem), held)),
        "solver": fingerprint(sweep.solver),
        "settings": fingerprint(settings),
        "shard_size": sweep.size,
        "seed": sweep.seed,
    }


class Directory:
    """Nothing is written before ``load`` has found that the folder is this sweep's."""

    def __init__(self, path: PathLike, sweep: Sweep) -> None:
        require("xarray", "files")
        require("netCDF4", "files")
        self.path, self.sweep = Path(path).expanduser().resolve(), sweep
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "directory is a file, not a folder", str(path))
        self.stamp = _stamp(sweep)
        self._leftovers = list(self.path.glob(".*.partial"))

    def _file(self, index: int) -> Path:
        return self.path / f"shard-{index:06}.nc"

    def load(self) -> dict[int, Stored]:
        """Return the shards that are whole, and get ready to write the others."""
        found = {}
        for file in sorted(self.path.glob("shard-[0-9]*.nc")):
            try:
                stored = saving.read(file)
            except ValueError:
                continue  # truncated or damaged, so it is computed again
            self._require_own(file, stored.settings.pop("sweep", None))
            index = stored.settings.pop("shard")
            if file == self._file(index):
                found[index] = stored
        if len(found) < len(self.sweep):
            self.path.mkdir(parents=True, exist_ok=True)
            writable(self._file(0))
        return found

    def _require_own(self, file: Path, stamp: object) -> None:
        if stamp == self.stamp:
            return
        reason = "is not a shard"
        if isinstance(stamp, dict):
            changed = [name for name, value in self.stamp.items() if stamp.get(name) != value]
            reason = f"differs in its {' and its '.join(changed)}"
            if "shard_size" in changed:
                reason += f" (shard_size was {stamp.get('shard_size')}, and is {self.sweep.size})"
        raise ValueError(
            f"directory {self.path} belongs to another sweep: {file.name} {reason}. Nothing in it "
            "was changed. Use another directory, or delete this one"
        )

    def save(self, index: int, stored: Stored) -> None:
        settings = {**stored.settings, "sweep": self.stamp, "shard": index}
        saving.write(dataclasses.replace(stored, settings=settings), self._file(index))

    def tidy(self) -> None:
        """Remove what an earlier client was writing when it was killed."""
        for file in self._leftovers:
            with contextlib.suppress(OSError):
                file.unlink()
