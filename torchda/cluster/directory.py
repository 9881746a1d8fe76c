"""The folder in which ``solve_sharded`` keeps finished shards, and resumes from them.

Each shard is a saved solution with three more settings: ``shard``, its index; ``release``, the
version of torchda that solved it; and ``sweep``, a stamp of all that decides its results. The stamp
is made from public arguments alone, so that it still matches after an upgrade.
"""

from __future__ import annotations

import contextlib
import dataclasses
import errno
from pathlib import Path
from typing import Any

import torch

from torchda.cluster.fingerprint import fingerprint
from torchda.cluster.shard import Sweep
from torchda.core.extras import require
from torchda.problems.description import describe
from torchda.results import saving
from torchda.results.disk import PathLike, writable
from torchda.results.stored import Stored
from torchda.solvers.default.solver import Default

#: The one release whose shards do not name it. Its fingerprints covered torchda's own code, so no
#: other release can reproduce them.
FIRST_RELEASE = "0.1.0"
#: The entries of a problem's description that an error calls its model. The others are its data.
MODEL = {"class", "subclass", "model", "residual", "estimate", "start_time", "state_shape"}


def _without_none(entries: dict[str, Any]) -> list[tuple[str, Any]]:
    """Sort by name, and drop what is unused, so that an argument added later changes nothing."""
    return [(name, entries[name]) for name in sorted(entries) if entries[name] is not None]


def stamp_of(sweep: Sweep) -> dict[str, str | int]:
    """Return what must match, under the words that an error uses for it."""
    entries = describe(sweep.problem)
    arguments, attributes = entries.pop("arguments"), entries.pop("attributes")
    entries |= arguments | attributes
    # The attribute of this name adds only labels to the argument.
    entries["observations"] = list(map(_without_none, arguments.get("observations", ())))
    used = _without_none(entries)
    settings = _without_none(dict(sweep.options)), sweep.include, torch.get_default_dtype()
    return {
        "data, covariances or operators": fingerprint([(k, v) for k, v in used if k not in MODEL]),
        "model (its weights, attributes or code)": fingerprint(
            [(k, v) for k, v in used if k in MODEL]
        ),
        "solver": fingerprint(None if isinstance(sweep.solver, Default) else sweep.solver),
        "settings": fingerprint(settings),
        "shard_size": sweep.size,
        "seed": sweep.seed,
    }


class Directory:
    """The shards of one sweep. Nothing is written before ``load`` has checked every file."""

    def __init__(self, path: PathLike, sweep: Sweep) -> None:
        require("xarray", "files")
        require("netCDF4", "files")
        self.path, self.sweep = Path(path).expanduser().resolve(), sweep
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "directory is a file, not a folder", str(path))
        self.stamp = stamp_of(sweep)
        self._partial_files = list(self.path.glob(".*.partial"))

    def _file(self, index: int) -> Path:
        return self.path / f"shard-{index:06}.nc"

    def load(self, adopt: bool) -> dict[int, Stored]:
        """Return the shards that are whole, and check that the others can be written.

        With ``adopt``, the shards of the first release are taken too, and get this sweep's stamp.
        """
        found, adopted = {}, []
        for file in sorted(self.path.glob("shard-[0-9]*.nc")):
            try:
                stored = saving.read(file)
            except ValueError:
                continue  # truncated or damaged, so it is computed again
            stamp = stored.settings.pop("sweep", None)
            if not isinstance(stamp, dict):
                raise self._foreign(file, "is not a shard")
            index, is_old = stored.settings.pop("shard"), "release" not in stored.settings
            if is_old:
                self._require_adoptable(file, stamp, index, stored, adopt)
            else:
                self._require_same(file, stamp, list(self.stamp))
            if file == self._file(index):
                stored.settings.setdefault("release", FIRST_RELEASE)
                found[index] = stored
                adopted += [index] if is_old else []
        if len(found) < len(self.sweep):
            self.path.mkdir(parents=True, exist_ok=True)
            writable(self._file(0))
        for index in adopted:
            self.save(index, found[index])
        return found

    def _foreign(self, file: Path, reason: str) -> ValueError:
        return ValueError(
            f"directory {self.path} belongs to another sweep: {file.name} {reason}. Nothing in it "
            "was changed. Use another directory, or delete this one"
        )

    def _require_same(self, file: Path, stamp: dict[str, Any], parts: list[str]) -> None:
        if changed := [name for name in parts if stamp.get(name) != self.stamp[name]]:
            reason = f"differs in its {' and its '.join(changed)}"
            if "shard_size" in changed:
                reason += f" (shard_size was {stamp.get('shard_size')}, and is {self.sweep.size})"
            raise self._foreign(file, reason)

    def _require_adoptable(
        self, file: Path, stamp: dict[str, Any], index: int, stored: Stored, adopt: bool
    ) -> None:
        """Compare what can be compared without a fingerprint."""
        if not adopt:
            raise ValueError(
                f"directory {self.path} holds shards of torchda {FIRST_RELEASE}, whose "
                "fingerprints no other release can check. Nothing in it was changed. Each shard "
                f"opens by itself, as with torchda.load({str(file)!r}). To go on anyway, if the "
                "problem, the solver and the options are what they were, pass adopt_shards=True"
            )
        self._require_same(file, stamp, ["shard_size", "seed"])
        kind, count = stored.settings["problem"], len(stored.analysis.x)
        if (kind, count) != (type(self.sweep.problem).__name__, len(self.sweep.members(index))):
            raise self._foreign(file, f"holds {count} members of a {kind}")

    def save(self, index: int, stored: Stored) -> None:
        """Write a shard atomically."""
        settings = {**stored.settings, "sweep": self.stamp, "shard": index}
        saving.write(dataclasses.replace(stored, settings=settings), self._file(index))

    def remove_partial_files(self) -> None:
        """Remove what an earlier client was writing when it was killed."""
        for file in self._partial_files:
            with contextlib.suppress(OSError):
                file.unlink()
