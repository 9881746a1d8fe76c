"""Run every benchmark, each in a new process: ``python -m experiments.benchmarks [--quick]``."""

from __future__ import annotations

import pkgutil
import subprocess
import sys
from pathlib import Path


def main() -> int:
    # What benchmarks share lives in timing.py and in the package of peers.
    found = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = [m.name for m in found if not m.ispkg and m.name not in ("__main__", "timing")]
    failed = []
    for name in names:
        print(f"\n# {name}", flush=True)
        command = [sys.executable, "-m", f"experiments.benchmarks.{name}", *sys.argv[1:]]
        if subprocess.run(command, check=False).returncode:
            failed.append(name)
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
