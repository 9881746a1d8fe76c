"""The benchmarks' gauges read names inside the package, which a change there can leave behind."""

from experiments.benchmarks import networks, strong


def test_the_clock_finds_the_kernels_of_the_model_and_of_qr():
    case = strong.CASES["Lorenz-63"]
    problem = strong.problem_of(case, *strong.twin(case, 4096))
    strong.solve(problem, "native")
    with strong.timing.kernel_clock() as kernels:
        strong.solve(problem, "native")
    assert {"steps", "damping"} <= set().union(*kernels)


def test_the_operations_of_a_network_are_counted():
    step = 2 * (40 * 64 + 64 * 64 + 64 * 40) * 4  # in each stage of Runge-Kutta
    assert networks.flops("MLP 40-64-64-40") == step * 16 * 67
