"""Store what a release offers and writes, for the tests of later releases.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/write.py COMMIT

This makes the folder ``tests/released/COMMIT``. Run it once for each release, and never again.
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import torchda as da

HERE = Path(__file__).resolve().parent


def write(folder):
    # Only now, so that torchda is the release's and these modules are this checkout's.
    sys.path.insert(0, str(HERE.parents[1]))
    from tests.released import cases, interface

    folder.mkdir()
    contents = {}
    for name, solution in cases.solutions().items():
        solution.save(folder / f"{name}.nc")
        contents[f"{name}.nc"] = cases.solution_contents(da.load(folder / f"{name}.nc"))
    for name in cases.RUNS:
        run = cases.run(name)
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(run), mtime=0))
        contents[f"{name}.pickle"] = cases.run_contents(run)
        contents[f"{name}.resumed"] = cases.run_contents(run.resume(cases.later(name)))
    for name, (model, state) in cases.models().items():
        torch.save(model, folder / f"{name}.pt")
        contents[f"{name}.pt"] = cases.model_contents(model, state)
    options = {"shard_size": cases.SHARD_SIZE, "include": ["std"], "progress": False}
    sweep = da.solve_sharded(cases.swept(), directory=folder / "sweep", **options)
    contents["sweep"] = cases.fields(sweep, ["x", "cost", "status", "iterations", "std"])

    flat = {f"{file}:{k}": v for file, found in contents.items() for k, v in found.items()}
    plain = {key: v.astype(str) if v.dtype == object else v for key, v in flat.items()}
    np.savez_compressed(folder / "expected.npz", **plain)
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface.interface().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(HERE / sys.argv[1])
