"""The loop's savings against the plain way."""

import pytest
import torch

from asvadv import AsvadvError
from asvadv.attacks import PGD, FeatureScattering


class Counting(torch.nn.Linear):
    def forward(self, inputs):
        Counting.calls.append((len(inputs), torch.is_autocast_enabled("cpu")))
        return super().forward(inputs)


@pytest.fixture
def problem():
    Counting.calls = []
    model, inputs = Counting(64, 6), torch.randn(200, 64)
    return model, inputs, model(inputs).argmax(1)


def test_feature_scattering_drops_fooled_examples_and_is_no_weaker(problem):
    attack = PGD(0.1, 20, objective=FeatureScattering())
    whole = attack.run(*problem, seeds=range(200))
    dropping = attack.replace(stop_when_fooled=True).run(*problem, seeds=range(200))
    assert Counting.calls[-1][0] < 150 and dropping.fooled.sum() >= whole.fooled.sum()
    model, _, labels = problem
    assert torch.equal(model(dropping.adversarial).argmax(1) != labels, dropping.fooled)


@pytest.mark.parametrize("stops", [False, True])
def test_bf16_steps_are_as_strong_and_are_judged_in_full_precision(problem, stops):
    attack = PGD(0.03, 10, stop_when_fooled=stops)
    exact = attack.run(*problem, seeds=range(200))
    rough = attack.replace(precision="bf16").run(*problem, seeds=range(200))
    assert any(autocast for _, autocast in Counting.calls)
    model, inputs, labels = problem
    assert torch.equal(model(rough.adversarial).argmax(1) != labels, rough.fooled)
    assert 40 < exact.fooled.sum() < 160 and abs(exact.fooled.sum() - rough.fooled.sum()) <= 2
    assert rough.adversarial.dtype == inputs.dtype and model.weight.dtype == torch.float32


def test_an_unknown_precision_is_refused():
    with pytest.raises(AsvadvError, match="precision must be"):
        PGD(0.1, precision="fp8")
