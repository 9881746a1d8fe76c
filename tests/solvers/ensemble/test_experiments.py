import pytest

import torchda as da
from experiments.ensemble_setups import LOCAL, SQUARE_ROOT, lorenz96


@pytest.mark.parametrize(("method", "listed"), [(SQUARE_ROOT, 0.18), (LOCAL, 0.22)])
def test_lorenz96_scores_are_those_that_dapper_lists(generator, method, listed):
    twin = lorenz96(3, 1000, generator)
    run = da.cycle(twin.problem, method, generator=generator)
    assert abs(twin.scores(run).median() / listed - 1) < 0.1


def test_bergou(experiment, tmp_path):
    printed = experiment("bergou")
    assert "exact 1/50" in printed and "amended, background" in printed and "nan" not in printed
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_cycled_scores(experiment, tmp_path):
    printed = experiment("cycled_scores")
    assert printed.count("| L") == 9 and "nan" not in printed
    assert (tmp_path / "cycled_scores.png").exists()
