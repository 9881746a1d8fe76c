import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import torchda

PACKAGE = Path(torchda.__file__).parent
# From the bottom up. A part imports only from earlier rows, and from itself.
LAYERS = [
    {"core"},
    {"covariance", "losses", "diagnostics", "datasets"},
    {"grids", "observation_checks"},
    {"models", "observations"},
    {"synthetic", "jit"},
    {"linalg"},
    {"engine"},
    {"problems"},
    {"solvers"},
    {"results"},
    {"api"},
    {"cycling"},
    {"files"},
    {"cluster", "plot", "legacy"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
HEIGHTS = {part: height for height, layer in enumerate(LAYERS) for part in layer}
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def resolve(name):
    """Return the module that a dotted name is, or is defined in."""
    parts = tuple(name.split(".")[1:])
    candidates = (parts, (*parts, "__init__"), parts[:-1], (*parts[:-1], "__init__"))
    return next(candidate for candidate in candidates if candidate in MODULES)


def imports_of(path, tree):
    """Imports inside functions and under TYPE_CHECKING count too."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return {resolve(name) for name in names if name.split(".")[0] == "torchda"}


IMPORTS, DOCSTRINGS = {}, {}
for module, path in MODULES.items():
    tree = ast.parse(path.read_bytes())
    IMPORTS[module], DOCSTRINGS[module] = imports_of(path, tree), ast.get_docstring(tree)
EDGES = [(module, target) for module, targets in IMPORTS.items() for target in targets]
FOLDERS = {module[:-1] for module in MODULES}


def test_imports_point_down():
    upward = [
        (module, target)
        for module, target in EDGES
        if module[0] != target[0] and HEIGHTS[target[0]] >= HEIGHTS[module[0]]
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


@pytest.mark.parametrize("folder", sorted(FOLDERS), ids=lambda parts: ".".join(parts) or "torchda")
def test_no_subpackages_import_each_other_in_a_circle(folder):
    """A sub-package counts as one node among the modules beside it."""
    depth, graph = len(folder), {}
    for module, target in EDGES:
        if module[:depth] == target[:depth] == folder and module[depth] != target[depth]:
            graph.setdefault(module[depth], set()).add(target[depth])
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_graph_knows_no_target():
    below = [(m, t) for m, t in EDGES if m[:2] == ("jit", "ir") and t[0] == "jit" and t[1] != "ir"]
    assert not below


def test_the_tests_have_the_folders_of_the_package():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests).parts for path in tests.rglob("test_*.py")}
    assert folders - FOLDERS <= {("released",)}


def test_every_module_says_what_it_does():
    silent = [module for module, docstring in DOCSTRINGS.items() if not docstring]
    assert not silent


def test_importing_and_solving_load_no_extra():
    code = (
        "import sys, torchda as da; da.solve(da.LeastSquares(lambda x: x - 1, [0.0])); "
        "slow = {'matplotlib', 'pandas', 'xarray', 'distributed', 'sympy', 'scipy.spatial'}; "
        "print(slow & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=PACKAGE.parent)
    assert result.stdout.strip() == b"set()", result.stderr
