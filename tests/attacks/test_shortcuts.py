"""The loop's savings against the plain way."""

import pytest
import torch

from asvadv import AsvadvError
from asvadv.attacks import BIM, FGSM, PGD, AdamPGD, FeatureScattering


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


def test_fp16_keeps_the_gradient_of_a_confident_model():
    model = torch.nn.Linear(64, 2, bias=False)
    inputs = 40 * model.weight.diff(dim=0).detach() / model.weight.diff(dim=0).detach().norm() ** 2
    sent = FGSM(0.01, precision="fp16")(model, inputs, torch.tensor([1]))
    assert torch.equal((inputs - sent).sign(), inputs.sign())


def test_a_hopeless_run_ends_early_and_one_that_is_on_its_way_goes_on():
    """A hundred steps raise each score by 1 in all, and so the second alone gets past 0."""
    steps = []

    def model(inputs):
        steps.append(len(inputs))
        return inputs.sum(1)

    attack = BIM(1.0, 100, stop_when_fooled=True, give_up=True)
    found = attack.run(model, torch.tensor([[-50.0], [-0.985]]), torch.zeros(2))
    assert found.fooled.tolist() == [False, True] and (steps.count(2), steps.count(1)) == (32, 69)
    assert found.linf[0] == pytest.approx(0.3, abs=1e-3)


def test_a_run_goes_on_from_a_given_point_within_its_budget():
    attack = AdamPGD(1.0, 1, relative_step=0.1, start=torch.tensor([[0.5, 7.0]]))
    sent = attack(lambda x: x.sum(1) - 9, torch.zeros(1, 2), torch.zeros(1))
    assert sent.tolist() == [pytest.approx([0.6, 1.0])]


def test_a_run_goes_on_if_only_half_precision_is_fooled():
    backward = []

    def model(inputs):
        if inputs.requires_grad:
            inputs.register_hook(backward.append)
        return inputs.sum(1) + 0.3 * torch.is_autocast_enabled("cpu")

    attack, start = BIM(1.0, 10, stop_when_fooled=True), torch.tensor([[-0.55]])
    assert attack(model, start, torch.zeros(1)).item() == pytest.approx(0.05) and len(backward) == 6
    sent = attack.replace(precision="bf16")(model, start, torch.zeros(1))
    assert sent.item() == pytest.approx(0.05)


def test_an_unknown_precision_is_refused():
    with pytest.raises(AsvadvError, match="precision must be"):
        PGD(0.1, precision="fp8")
