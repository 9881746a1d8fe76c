import re
import sys

import pytest
import torch

from torchda.cli import backend_checks, doctor, main
from torchda.core.errors import Unsupported

CPU = torch.device("cpu")


def statuses(capsys):
    text = capsys.readouterr().out
    return dict(re.findall(r"^(\w+) +(?:cpu|-) +(cut short|\w+)", text, re.MULTILINE)), text


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.delenv("TORCHDA_CUDA_ON_HOST", raising=False)


def worker(monkeypatch, backend, action):
    """Replace the checks with ones that pass, but for one back end."""
    code = f"""import os, sys, time
for check in sys.argv[1:]:
    if check.startswith("{backend}"): {action}
    print('noise\\n{backend_checks.PREFIX}["ok"]', flush=True)"""
    monkeypatch.setattr(doctor, "_WORKER", [sys.executable, "-S", "-c", code])


def test_it_checks_what_is_there_and_names_the_remedy_for_the_rest(monkeypatch, capsys):
    monkeypatch.setenv("TORCHDA_CUDA_ON_HOST", "1")
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert main(["doctor", "--seconds", "600"]) == 0
    found, text = statuses(capsys)
    assert found == {"eager": "ok", "native": "ok", "cuda": "ok", "compile": "unavailable"}
    assert torch.__version__ in text and "Install g++" in text and "emulated" in text


def test_a_crash_fails_its_own_check_only(monkeypatch, capsys):
    worker(monkeypatch, "native", 'print("last words", flush=True); os._exit(9)')
    assert main(["doctor"]) == 1
    found, text = statuses(capsys)
    assert found == {"eager": "ok", "native": "FAILED", "compile": "ok", "cuda": "unavailable"}
    assert "status 9. last words" in text and "Did not pass: native on cpu" in text


@pytest.mark.parametrize(("backend", "status"), [("compile", 0), ("eager", 1)])
def test_a_slow_check_is_cut_short(backend, status, monkeypatch, capsys):
    worker(monkeypatch, backend, "time.sleep(600)")
    assert main(["doctor", "--seconds", "0.1" if status else "2"]) == status
    found, text = statuses(capsys)
    assert found[backend] == "cut short" and "--seconds 300" in text


@pytest.mark.parametrize("error", [1e-3, torch.nan])
def test_a_wrong_answer_fails(error, monkeypatch):
    def solve(backend, device):
        return torch.tensor([1.0, 1.0 if backend == "eager" else 1.0 + error]), 0.1

    monkeypatch.setattr(backend_checks, "_solve", solve)
    assert backend_checks.check("native", CPU).status == "FAILED"


def test_a_refused_kernel_is_a_failure_and_a_missing_part_is_not(monkeypatch):
    def refuse(*arguments):
        raise Unsupported("no")

    monkeypatch.setattr(backend_checks, "_solve", refuse)
    assert backend_checks.check("native", CPU)[:2] == ("FAILED", "Unsupported: no")
    monkeypatch.setattr(backend_checks, "vector_lanes", refuse)
    status, note, *_ = backend_checks.check("native", CPU)
    assert status == "unavailable" and "pip install" in note


@pytest.mark.parametrize("seconds", ["0", "nan", "inf"])
def test_the_time_must_make_sense(seconds, capsys):
    assert main(["doctor", "--seconds", seconds]) == 1
    assert "--seconds must be" in capsys.readouterr().err
