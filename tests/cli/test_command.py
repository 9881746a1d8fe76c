import io
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import torchda as da
from torchda.cli import main
from torchda.cli.run_file import RunFile

figure = pytest.importorskip("matplotlib.figure")
pytest.importorskip("xarray")

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
MODEL = """
import torch

class Decay(torch.nn.Module):
    def __init__(self, factor=0.9):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.tensor(factor))

    def forward(self, x):
        return self.factor * x

def slope(x):
    return -0.6931471805599453 * x
"""
RUN = """
[observations]
file = "mass.csv"
std = 0.1

[model]
name = "decay_model:Decay"
factor = 0.7

[problem]
background = 7
estimate = ["factor"]

[solver]
name = "gauss-newton"
search = "armijo"
backend = "eager"
Max-Iterations = 50

[output]
plot = false
"""


@pytest.fixture
def assimilate(tmp_path, monkeypatch, capsys):
    """Run the command in a scratch folder, and return its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("mass.csv").write_text("day,mass\n0,8\n1,4\n3,1\n")

    def assimilate(run=RUN, model=MODEL, path="run.toml"):
        Path("run.toml").write_bytes(run.encode() if isinstance(run, str) else run)
        Path("decay_model.py").write_text(model)
        code = main(["assimilate", str(path)])
        sys.modules.pop("decay_model", None)
        return code, "".join(capsys.readouterr())

    return assimilate


def test_a_users_model_is_fitted(assimilate):
    code, printed = assimilate(RUN.replace("\n", "\r\n").encode("utf-16"))
    assert code == 0
    # The residuals' Jacobian with respect to the first mass and the factor.
    jacobian = np.array([[1, 0], [0.5, 8], [0.125, 6]]) / 0.1
    std = np.sqrt(np.linalg.inv(jacobian.T @ jacobian)[1, 1])
    assert ["factor", "0.5", f"{std:.3g}"] in [line.split() for line in printed.splitlines()]
    assert "1 converged" in printed
    assert da.load("run.nc").settings["run_file"] == RUN


def test_calibrated_variances_are_printed_and_saved(assimilate):
    Path("mass.csv").write_text("day,mass\n0,7\n1,9\n2,8\n3,12\n")
    run = RUN.replace("0.7", "1").replace('estimate = ["factor"]', "")
    code, printed = assimilate(run.replace("[output]", 'calibrate = ["cov"]\n[output]'))
    expected = np.var([7, 9, 8, 12], ddof=1) / 0.1**2
    assert code == 0 and ["cov", f"{expected:.6g}", "±", "381"] in map(
        str.split, printed.split("\n")
    )
    assert float(da.load("run.nc").variance_factors["cov"]) == pytest.approx(expected, rel=1e-5)


def test_a_whole_number_and_the_default_solver_are_understood(assimilate):
    run = RUN.replace("0.7", "1").replace('"gauss-newton"\nsearch = "armijo"', '"default"')
    assert assimilate(run)[0] == 0
    assert float(da.load("run.nc").parameters["factor"]) == pytest.approx(0.5)


def test_a_tendency_fits_a_batch(assimilate):
    Path("mass.csv").write_text("jar,day,mass\nb,0,8\nb,1,4\na,0,2\na,1,1\n")
    run = RUN.replace("std", 'batch = "jar"\nstd').replace('estimate = ["factor"]', "")
    model = '"Integrator"\ntendency = "decay_model.py:slope"\ndt = 1\nsubsteps = 20'
    code, printed = assimilate(run.replace('"decay_model:Decay"\nfactor = 0.7', model))
    assert (code, "2 converged" in printed) == (0, True)
    np.testing.assert_allclose(da.load("run.nc").x, [[2], [8]], rtol=1e-6)
    assert da.load("run.nc").labels.members == ("a", "b")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("std", "sdt", "Did you mean 'std'"),
        ("std", "sigma", "Did you mean 'std'"),
        ("file =", "path =", "Did you mean 'file'"),
        ('name = "decay', 'class = "decay', "Did you mean 'name'"),
        (":Decay", ".Decay", "Did you mean 'decay_model:Decay'"),
        ("[solver]", "[sovler]", "Did you mean 'solver'"),
        ("factor = ", "facter = ", "Did you mean 'factor'"),
        ("backend", "bakend", "Did you mean 'backend'"),
        ("gauss-newton", "gaus-newton", "Did you mean 'GaussNewton'"),
        (":Decay", ":Decai", "Did you mean 'Decay'"),
        ("decay_model", "decay_modle", "Did you mean 'decay_model'"),
        ("mass.csv", "mas.csv", "Did you mean 'mass.csv'"),
        ('["factor"]', '["factr"]', "Did you mean 'factor'"),
        ("background = 7", "background = 7\ncov = 1", "belongs in [observations]"),
        ("background = 7", "", "lacks 'background'"),
        ("std = 0.1", "", "must state the errors"),
        ("0.1", "-0.1", "std must be a positive"),
        ("0.1", ".1", "Write a number as 0.5"),
        ("false", "False", "lower case"),
        ("false", '"run.doc"', "must end in"),
        ("plot = false", 'result = "mass.csv"', "would overwrite"),
        ("plot = false", 'result = "decay_model.py"', "would overwrite"),
        ('name = "decay', 'nmae = "decay', "Did you mean 'name'"),
        ('["factor"]', "5", "estimate must be a list"),
        ("std", 'transform = "log"\noperator = [3]\nstd', "operator"),
        ("std", "step = 2\nstd", "snap=true"),
        ("background = 7", "background = nan", "nothing was written"),
        ('"decay_model:Decay"\nfactor = 0.7', '"lorenz63"', "needs step"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
def test_a_users_error_gets_a_message(assimilate, old, new, message):
    code, printed = assimilate(RUN.replace(old, new))
    assert code == 1
    assert message in printed
    assert not Path("run.nc").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("self.factor * x", "rate * x", "decay_model.py, line 10: NameError"),
        ("import torch", "import torch(", "decay_model.py, line 2: SyntaxError"),
    ],
)
def test_a_fault_in_the_model_is_placed(assimilate, old, new, message):
    code, printed = assimilate(model=MODEL.replace(old, new))
    assert code == 1
    assert message in printed


def test_an_interrupt_leaves_earlier_output(assimilate, monkeypatch):
    def interrupted(self, path, **options):
        Path(path).write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(figure.Figure, "savefig", interrupted)
    for name in ("run.nc", "run.png"):
        Path(name).write_text("earlier")
    assert assimilate(RUN.replace("plot = false", ""))[0] == 130
    assert Path("run.nc").read_text() == Path("run.png").read_text() == "earlier"
    assert not list(Path().glob(".*"))


def test_the_nile_example_is_the_kalman_smoother(assimilate, data, monkeypatch):
    monkeypatch.setenv("TORCHDA_DATA", str(data))
    assert assimilate(path=EXAMPLES / "nile.toml")[0] == 0
    found = da.load("nile.nc")
    right = np.genfromtxt(data / "nile" / "smoother_full.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(found.times, right["year"])
    np.testing.assert_allclose(found.x[:, 0], right["smoothed_mean"], rtol=1e-8)
    np.testing.assert_allclose(found.std[:, 0] ** 2, right["smoothed_var"], rtol=1e-8)
    assert Path("nile.png").read_bytes().startswith(b"\x89PNG")


def test_the_lynx_hare_example_gives_the_reference_fit(assimilate, data, monkeypatch):
    monkeypatch.setenv("TORCHDA_DATA", str(data))
    assert assimilate(path=EXAMPLES / "lynx_hare.toml")[0] == 0
    found = da.load("lynx_hare.nc")
    right = json.loads((data / "lynx_hare" / "reference_least_squares.json").read_text())
    errors = 0.25 * np.array(right["se_unit_obs_variance"])
    np.testing.assert_allclose([*found.parameters.values(), *found.x], right["estimate"], rtol=1e-5)
    np.testing.assert_allclose([*found.parameter_std.values(), *found.std], errors, rtol=1e-4)
    assert found.names == ("Hare", "Lynx")


def test_the_infusion_example_equals_a_fit_of_its_closed_form(assimilate):
    optimize = pytest.importorskip("scipy.optimize")
    table = pytest.importorskip("pandas").read_csv(EXAMPLES / "infusion_samples.csv")
    code, printed = assimilate(path=EXAMPLES / "infusion.toml")
    assert code == 0, printed
    assert "at 6 times, 0 missing" in printed
    solution = da.load("infusion.nc")
    assert solution.labels.input_units == ("mg/h",)
    for i, (name, rate, hours) in enumerate([("ada", 100, 2), ("ben", 60, 4), ("cy", 150, 1)]):
        t, y, std, volume = table[table.patient == name].to_numpy()[:, 1:].astype(float).T

        def curve(t, k, inflow=rate / volume, hours=hours):
            return inflow / k * (np.exp(-k * (t - hours).clip(0)) - np.exp(-k * t))

        k, variance = optimize.curve_fit(curve, t, y, [0.2], std, absolute_sigma=True)
        found = solution.parameters["elimination"][i], solution.parameter_std["elimination"][i]
        np.testing.assert_allclose(found, [k[0], variance[0, 0] ** 0.5], rtol=1e-4)


STORE = """
import torch

class Store(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.area = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x, u):
        return x + self.area * u[:, :1] - u[:, 1:]
"""
DRIVEN = """
[observations]
file = "levels.csv"
columns = "level"
batch = "site"
std = 0.1

[[inputs]]
columns = "rain"

[[inputs]]
file = "loss.csv"
gaps = "interpolate"

[members]
file = "sites.csv"
batch = "name"

[model]
name = "decay_model:Store"

[problem]
background = 0
parameters = { area = "area" }

[solver]
backend = "eager"

[output]
plot = false
"""


def test_inputs_and_parameters_from_several_files(assimilate):
    rows = "a,0,5,1\na,1,7,2\na,2,10,0\nb,0,1,2\nb,1,7,0\nb,2,6,0\n"
    Path("levels.csv").write_text("site,day,level,rain\n" + rows)
    Path("loss.csv").write_text("day,loss\n0,0\n4,4\n")
    Path("sites.csv").write_text("name,area\nz,9\nb,3\na,2\n")
    code, printed = assimilate(DRIVEN, STORE)
    assert code == 0, printed
    np.testing.assert_allclose(da.load("run.nc").trajectory[..., 0], [[5, 7, 10], [1, 7, 6]])
    for old, new, message in [
        ('gaps = "interpolate"', "", "[inputs] loss.csv, column 'loss': there is no value"),
        ('columns = "rain"', "", "[inputs] needs columns"),
        ('parameters = { area = "area" }', "", "no column of it is used"),
        ("plot = false", 'result = "sites.csv"', "would overwrite"),
        ('"sites.csv"\nbatch = "name"', '"loss.csv"', "columns names 'area'"),
    ]:
        code, printed = assimilate(DRIVEN.replace(old, new), STORE)
        assert code == 1
        assert message in printed


def test_names_that_the_locale_cannot_spell_stop_no_run(assimilate, monkeypatch):
    Path("mass.csv").write_text("day,Höhe\n0,8\n1,4\n3,1\n", "utf-8")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), "ascii"))
        assert assimilate('description = "Zürich"' + RUN) == (0, "")
    stdout.seek(0)
    printed = stdout.read()
    assert r"Z\xfcrich" in printed and r"H\xf6he at step 0" in printed
    assert da.load("run.nc").names == ("Höhe",)


def test_a_path_that_the_locale_cannot_spell_is_in_utf_8(tmp_path, monkeypatch):
    (tmp_path / "run.toml").write_text('data = "Zürich"', "utf-8")
    run = RunFile(tmp_path / "run.toml", {})
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsencode", lambda text: text.encode("ascii", "surrogateescape"))
        patch.setattr(os, "fsdecode", lambda raw: raw.decode("ascii", "surrogateescape"))
        spelled = os.fsencode(str(run.path_in(run.tables, "data", "the file")))
    assert spelled == "Zürich".encode()


def test_the_keys_of_the_solver_ignore_letter_case(assimilate):
    assert assimilate(RUN.replace("search =", "Search ="))[0] == 0
    assert "Armijo" in da.load("run.nc").settings["solver"]
    default = RUN.replace('name = "gauss-newton"\nsearch = "armijo"', 'Name = "Default"')
    assert assimilate(default)[0] == 0 and "Default" in da.load("run.nc").settings["solver"]
