import ast
import subprocess
import sys
from pathlib import Path

import torchda

PACKAGE = Path(torchda.__file__).parent
# From the top down. Whatever is not named is plain torch, at the bottom.
LAYERS = [
    {"__main__", "cli"},
    {"__init__"},
    {"cluster", "plot"},
    {"files"},
    {"api"},
    {"solvers"},
    {"problems"},
    {"engine"},
    {"linalg"},
    {"simd"},
]
# Solution.save and to_xarray are methods, so they reach up to the formats when they are called.
LATE = {("api/solution.py", "files")}


def height(part):
    return -next((i for i, layer in enumerate(LAYERS) if part in layer), len(LAYERS))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    parts, upward = {path.stem for path in PACKAGE.iterdir()}, []
    for path in PACKAGE.rglob("*.py"):
        relative = path.relative_to(PACKAGE)
        for name in imported(path):
            top, part, *_ = [*name.split("."), "__init__"]
            if top != "torchda" or part == "__version__" or (relative.as_posix(), part) in LATE:
                continue
            if height(part if part in parts else "__init__") > height(Path(relative.parts[0]).stem):
                upward.append(f"{relative} imports {name}")
    assert not upward


def test_importing_and_solving_load_no_extra():
    code = (
        "import sys, torchda as da; da.solve(da.LeastSquares(lambda x: x - 1, [0.0])); "
        "print({'matplotlib', 'pandas', 'xarray', 'distributed', 'sympy'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=PACKAGE.parent)
    assert result.stdout.strip() == b"set()", result.stderr
