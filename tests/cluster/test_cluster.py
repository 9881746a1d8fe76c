"""A real scheduler and two worker processes, on 127.0.0.1."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import time
import traceback

import dask
import psutil
import pytest
import torch
from distributed import Client, LocalCluster

import torchda as da
from experiments.common import Experiment
from tests.cluster import sweep_script
from tests.cluster.cases import BRIEF, assert_same, decay, fits, noise, window
from torchda.cli import main
from torchda.cluster import connect
from torchda.jit.llvm import runtime

pytestmark = pytest.mark.skipif(os.name != "posix", reason="kills processes by signal")


@pytest.fixture(scope="module")
def client():
    # Dask's watch over itself takes more time than these small shards do.
    quiet = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.worker.memory.monitor-interval": "10s",
    }
    with dask.config.set(quiet), connect(workers=2) as client:
        yield client


def test_every_port_is_on_loopback(client):
    me = psutil.Process()
    listening = [
        connection.laddr.ip
        for process in (me, *me.children(recursive=True))
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    ]
    assert len(listening) >= 6 and set(listening) == {"127.0.0.1"}


def test_a_worker_builds_each_kernel_once(client):
    def count_builds():
        runtime.builds, build = [], runtime.Kernel.__init__

        def counted(self, builder, *args, **kwargs):
            runtime.builds.append(builder.source())
            build(self, builder, *args, **kwargs)

        runtime.Kernel.__init__ = counted

    client.run(count_builds)
    observations = da.Observations(0.3 * noise(11, 1, 1), [2], 0.1)
    problem = da.StrongConstraint(torch.sin, observations, [0.1], 1.0)
    native = BRIEF | {"backend": "native"}
    joined = da.solve_sharded(problem, client=client, shard_size=2, **native)
    builds = [b for b in client.run(lambda: runtime.builds).values() if b]
    assert len(builds) == 2 and all(len(set(b)) == len(b) for b in builds)
    assert_same(joined, da.solve(problem, **BRIEF), ["x", "cost", "trajectory"])


SOLVERS = {
    "default": None,
    "GN": da.GaussNewton(),
    "LS": da.GaussNewton(da.Armijo()),
    "REG": da.GaussNewton(da.Regularization()),
    "LM": da.LevenbergMarquardt(),
    "CG": da.GaussNewton(step=da.ConjugateGradient()),
}
RANDOM = {
    "EnKF": da.EnKF(6, update="perturbed"),
    "EnKS": da.EnKS(6),
    "IEnKS": da.IEnKS(6, iterations=2),
    "LMEnKS": da.LMEnKS(2),
}


KINDS = ("strong", "weak", "fits")


@pytest.mark.parametrize(
    ("kind", "name"), [*zip(KINDS * 2, SOLVERS, strict=True), ("weak", "default"), ("strong", "CG")]
)
def test_deterministic_solvers_give_a_plain_solve(client, kind, name):
    problem = fits(6) if kind == "fits" else window(kind)
    options = {"max_iterations": 2, "backend": "eager"}
    joined = da.solve_sharded(problem, SOLVERS[name], client=client, shard_size=4, **options)
    assert_same(joined, da.solve(problem, SOLVERS[name], **options))


@pytest.mark.parametrize(("kind", "name"), list(zip(KINDS[:2] * 2, RANDOM, strict=True)))
def test_random_solvers_depend_on_the_seed_and_not_on_the_workers(client, kind, name):
    def run(seed, **options):
        options |= {"generator": torch.Generator().manual_seed(seed), "max_iterations": 2}
        return da.solve_sharded(window(kind), RANDOM[name], shard_size=4, **options)

    here, there = run(0), run(0, client=client)
    assert_same(there, here, ["x", "cost", "std", "ensemble"], 0)
    assert not torch.equal(run(1).ensemble, here.ensemble)


def test_shooting_gives_a_plain_solve(client):
    model, solver = da.models.Lorenz63(dt=0.02, scheme="euler"), da.Shooting(segments=2)
    observations = da.Observations(5 + noise(3, 2, 3), [1, 2], 1.0)
    problem = da.WeakConstraint(model, observations, 5 + noise(3, 3, seed=1), 1.0, 0.01)
    joined = da.solve_sharded(problem, solver, client=client, shard_size=2, backend="eager")
    assert_same(
        joined,
        da.solve(problem, solver, backend="eager"),
        ["x", "cost", "status", "model_error"],
        1e-7,
    )


def test_noisy_gradients_are_seeded_too(client):
    def run(seed, **options):
        options |= {"generator": torch.Generator().manual_seed(seed), "max_iterations": 5}
        return da.solve_sharded(fits(6), da.ProbabilisticLM(noise=0.1), shard_size=4, **options)

    here = run(0)
    assert_same(run(0, client=client), here, ["x", "cost", "std"], 0)
    assert not torch.equal(run(1).x, here.x)


def test_workers_follow_the_default_dtype(client):
    problem = fits(2, lambda x, y, t: decay(x, y, t) + torch.tensor(0.1))
    torch.set_default_dtype(torch.float64)
    try:
        joined = da.solve_sharded(problem, client=client, **BRIEF)
        assert_same(joined, da.solve(problem, **BRIEF), ["x"], 1e-12)
    finally:
        torch.set_default_dtype(torch.float32)


def tasks(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_twin_takes_a_scheduler(client, capsys):
    def table(*where):
        small = ["--model=lorenz63", "--members=2", "--window=2", "--budget=4"]
        assert main(["twin", *small, *where]) == 0
        return [line.split()[:-1] for line in capsys.readouterr().out.splitlines()[3:7]]

    before = tasks(client)
    assert table("--scheduler", client.scheduler.address) == table()
    assert tasks(client) == before + 8


RUN = """
observations = { file = "mass.csv", std = 0.1 }
model = { name = "halving:step" }
problem = { background = 7 }
output = { result = "result.nc", plot = false }
"""


def test_assimilate_takes_a_scheduler_and_a_module_beside_the_run(client, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mass.csv").write_text("day,mass\n0,8\n1,4\n3,1\n")
    (tmp_path / "halving.py").write_text("def step(x):\n    return x / 2\n")
    (tmp_path / "run.toml").write_text(RUN)
    before, where = tasks(client), ["--scheduler", client.scheduler.address]
    assert main(["assimilate", str(tmp_path / "run.toml"), "-o", str(tmp_path), *where]) == 0
    result = da.load(tmp_path / "result.nc")
    assert result.trajectory.flatten().tolist() == pytest.approx([8, 4, 2, 1])
    assert float(result.std) == pytest.approx(0.1 / (1 + 1 / 4 + 1 / 64) ** 0.5)
    assert result.names == ("mass",) and tasks(client) == before + 1


def test_experiments_take_a_scheduler(client, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["experiment", "--scheduler", client.scheduler.address])
    before = tasks(client)
    assert_same(Experiment(None).solve(fits(4), **BRIEF), da.solve(fits(4), **BRIEF), ["x", "std"])
    assert tasks(client) == before + 4


def test_a_task_takes_one_core_whatever_the_worker_is_set_to(client, tmp_path):
    def spy(x, y, t):
        (tmp_path / f"{os.getpid()} {torch.get_num_threads()}").touch()
        return decay(x, y, t)

    client.run(lambda: torch.set_num_threads(2))
    da.solve_sharded(fits(4, spy), client=client, shard_size=1, **BRIEF)
    client.run(lambda: torch.set_num_threads(1))
    seen = [path.name.split() for path in tmp_path.iterdir()]
    assert {threads for pid, threads in seen if int(pid) != os.getpid()} == {"1"}


NOTEBOOK = """
import torch
RATE = 0.5
class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.9))
    def forward(self, x):
        return self.gain * x + RATE * x.roll(1, -1).sin()
"""


@pytest.mark.parametrize("home", ["notebook", "file"])
def test_the_users_code_travels_as_it_is_now(client, home, tmp_path, monkeypatch):
    if home == "file":  # which the workers cannot import
        (tmp_path / "my_model.py").write_text(NOTEBOOK)
        monkeypatch.syspath_prepend(tmp_path)
        namespace = vars(importlib.import_module("my_model"))
    else:
        exec(NOTEBOOK, namespace := {"__name__": "__main__"})
    observations = da.Observations(torch.linspace(0, 1, 8).double().view(4, 1, 2), [2], 0.1)
    problem = da.StrongConstraint(namespace["Model"](), observations, [0.5, 0.5], 1.0, {"gain": 1})
    for namespace["RATE"] in (0.5, 0.2):
        joined = da.solve_sharded(problem, client=client, shard_size=3, **BRIEF)
        assert_same(joined, da.solve(problem, **BRIEF))


def test_workers_that_are_threads_leave_the_users_classes_alone():
    exec(NOTEBOOK, namespace := {"__name__": "__main__"})
    problem = da.LeastSquares(namespace["Model"](), torch.linspace(0.1, 0.2, 8).double().view(4, 2))
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    where["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **where) as cluster,
        Client(cluster, set_as_default=False) as threads,
    ):
        native = BRIEF | {"backend": "native"}
        joined = da.solve_sharded(problem, client=threads, shard_size=1, **native)
    assert_same(joined, da.solve(problem, **BRIEF), ["x"])
    assert namespace["Model"].forward.__globals__ is namespace


def test_an_error_brings_its_type_traceback_and_shard(client, tmp_path):
    class Blowup(Exception):
        pass

    def fragile(x, y, t, member):
        if (member >= 4).any():
            raise Blowup("too steep")
        time.sleep(0.01)  # so that later shards fail before earlier ones end
        return decay(x, y, t)

    problem = fits(12, fragile, [torch.arange(12)])
    with pytest.raises(Blowup) as caught:
        da.solve_sharded(problem, client=client, shard_size=2, directory=tmp_path, **BRIEF)
    assert str(caught.value) == "too steep (in shard 2 of 6, members 4 to 5)"
    assert 'raise Blowup("too steep")' in "".join(traceback.format_exception(caught.value))
    assert sorted(os.listdir(tmp_path)) == ["shard-000000.nc", "shard-000001.nc"]


def test_a_model_that_does_not_pickle_is_named(client):
    lock = threading.Lock()
    problem = fits(2, lambda x, y, t: decay(x, y, t) * (not lock.locked()))
    with pytest.raises(TypeError, match=r"must pickle.*lock"):
        da.solve_sharded(problem, client=client)


def test_a_killed_client_is_resumed_by_another_process(client, tmp_path):
    command = [sys.executable, sweep_script.__file__, client.scheduler.address, str(tmp_path)]
    environment = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as first:
        deadline = time.monotonic() + 120
        while not any(tmp_path.glob("*.nc")) and first.poll() is None:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        first.kill()
    (tmp_path / "go").touch()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.nc")}
    assert first.returncode == -signal.SIGKILL and 1 <= len(kept) <= 3
    joined = sweep_script.sweep(client, tmp_path)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    plain = da.solve(sweep_script.problem(tmp_path), **BRIEF)
    assert_same(joined, plain)


def test_a_killed_worker_costs_no_member(client, tmp_path):
    killed, me = tmp_path / "killed", os.getpid()

    def fatal(x, y, t, member):
        if (member == 10).any() and os.getpid() != me and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return decay(x, y, t)

    before = set(client.run(os.getpid).values())
    problem = fits(20, fatal, [torch.arange(20)])
    joined = da.solve_sharded(problem, client=client, shard_size=2, **BRIEF)
    assert_same(joined, da.solve(problem, **BRIEF))
    client.wait_for_workers(2, timeout=60)
    assert killed.exists() and len(before - set(client.run(os.getpid).values())) == 1
