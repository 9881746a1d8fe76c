"""Time DAPPER's filters on given data. A script for DAPPER's own interpreter, with no torchda.

Its argument is an .npz file of ``truth`` (runs, T + 1, 40), ``values`` (runs, T, 40) and
``burn_in``. Its last line of output is JSON.
"""

from __future__ import annotations

import json
import sys
import time
from importlib.metadata import version
from typing import Any

import numpy as np


def main(path: str) -> None:
    import dapper
    import dapper.da_methods as methods
    import dapper.tools.progressbar
    from dapper.mods import Chronology
    from dapper.mods.Lorenz96.sakov2008 import HMM
    from dapper.stats import Stats

    dapper.tools.progressbar.disable_progbar = True
    data = np.load(path)
    setup = HMM.copy()
    setup.tseq = Chronology(0.05, dko=1, Ko=data["values"].shape[1] - 1, BurnIn=0)
    assessing, assess = [0.0], Stats.assess

    def timed_assess(*args: Any, **kwargs: Any) -> None:
        start = time.perf_counter()
        assess(*args, **kwargs)
        assessing[0] += time.perf_counter() - start

    Stats.assess = timed_assess
    filters = {
        "square root": lambda: methods.EnKF("Sqrt", N=24, infl=1.013, rot=True),
        # DAPPER's radius of 4 is a Gaspari-Cohn taper that reaches zero at 4 * 2 * 1.82 = 14.56.
        "LETKF": lambda: methods.LETKF(N=7, infl=1.04, rot=True, loc_rad=4),
    }
    results: dict[str, Any] = {"version": version("dapper")}
    for name, make in filters.items():
        runs = results[name] = []
        for seed, (truth, values) in enumerate(zip(data["truth"], data["values"], strict=True)):
            dapper.set_seed(3000 + seed)
            method, assessing[0], start = make(), 0.0, time.perf_counter()
            method.assimilate(setup, truth, values, liveplots=False)
            seconds = time.perf_counter() - start
            errors = np.sqrt(np.mean(np.asarray(method.stats.err.a) ** 2, axis=1))
            score = float(errors[int(data["burn_in"]) :].mean())
            runs.append({"seconds": seconds, "statistics": assessing[0], "score": score})
    print(json.dumps(results))


if __name__ == "__main__":
    main(sys.argv[1])
