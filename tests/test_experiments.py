def test_cartis_draws_every_figure_and_table(experiment, tmp_path):
    output = experiment("cartis")
    names = {path.stem for path in tmp_path.glob("*.png")}
    assert names == {"cartis_correlated", *(f"cartis_figure{i}" for i in range(1, 8))}
    assert "Table 1" in output and "Table 2" in output


def test_lynx_hare_reaches_the_reference_cost(experiment, data, tmp_path):
    output = experiment("lynx_hare")
    assert "cost 1.00933058, reference 1.00933058, on native" in output
    assert "50 of 50 perturbed refits converged" in output
    assert (tmp_path / "lynx_hare.png").exists()


def test_nist_counts_the_runs_with_six_digits(experiment, data):
    assert "Six digits in 4 of 4 runs" in experiment("nist")


def test_long_windows_compares_the_default_with_reg(experiment):
    rows = [line.split("|") for line in experiment("long_windows").splitlines() if "L63" in line]
    assert float(rows[1][5]) == 1 >= float(rows[0][5])


def test_calibration_covers_the_truth(experiment):
    row = next(line for line in experiment("calibration").splitlines() if "pendulum" in line)
    calibrated, _, converged = row.split("|")[4:7]
    assert 85 < float(calibrated.split(",")[0]) < 99
    assert int(converged) == 8
