"""A setting of the wrong type is refused by name."""

import dataclasses
import functools

import pytest

import torchda as da

MAKERS = [
    da.Armijo,
    da.Regularization,
    da.SmoothDamping,
    da.ConjugateGradient,
    da.EnKS,
    da.IEnKS,
    da.LMEnKS,
    functools.partial(da.ProbabilisticLM, noise=1.0),
]


@pytest.mark.parametrize("make", MAKERS, ids=lambda make: type(make()).__name__)
@pytest.mark.parametrize("wrong", ["0.5", [0.5]])
def test_every_number_and_choice_is_checked(make, wrong):
    settings = dataclasses.asdict(make())
    for name in (name for name, value in settings.items() if type(value) in (int, float, str)):
        with pytest.raises((TypeError, ValueError), match=name):
            make(**{name: wrong})
