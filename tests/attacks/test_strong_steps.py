"""The softened logarithm, Adam's rule and the two searches for a smallest change."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.attacks import APGD, FGSM, FMN, AdamPGD, BurstSearch


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("form", ["log", "log10", "traced"])
def test_the_soft_logarithm_has_the_gradient_of_a_floor_at_the_noises_level(form):
    """Each energy is a sample's square, so signs of size eps add just eps squared to it."""
    wavs, weights, eps = 0.01 * torch.randn(2, 48), torch.randn(6, 8), 0.5

    def model(batch, floor=0.0):
        energies = batch.unflatten(1, (6, 8)).square() + floor
        return ((energies.log10() if form == "log10" else energies.log()) * weights).sum((1, 2))

    attacked = torch.jit.trace(lambda batch: model(batch), wavs) if form == "traced" else model
    labels = torch.tensor([0, 1])
    with torch.jit.optimized_execution(False):
        soft = FGSM(eps, norm="l2", soft_log=0.03)(attacked, wavs, labels)
    floored = FGSM(eps, norm="l2")(lambda batch: model(batch, 0.03 * eps**2 / 48), wavs, labels)
    assert torch.allclose(soft, floored, atol=1e-5)
    assert not torch.allclose(soft, FGSM(eps, norm="l2")(model, wavs, labels), atol=1e-2)


@pytest.mark.parametrize(("norm", "dual"), [("linf", 1), ("l2", 2)])
@pytest.mark.parametrize("steps", [4, 100])
def test_adam_reaches_a_linear_models_optimum(norm, dual, steps):
    weight, wavs = torch.randn(50) * torch.logspace(-4, 0, 50), torch.zeros(1, 50)
    found = AdamPGD(0.1, steps, norm=norm)(lambda batch: batch @ weight, wavs, torch.tensor([0]))
    assert float(found @ weight) == pytest.approx(0.1 * float(weight.norm(dual)), rel=1e-4)


@settings(max_examples=5, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1e-3, 1.0, 1e3]))
def test_fmn_finds_the_distance_to_a_sphere_at_any_scale_of_the_scores(seed, scale):
    points = torch.randn(4, 30, generator=torch.Generator().manual_seed(seed))
    radius, labels = 5.5, (points.norm(dim=1) > 5.5).long()
    labels[0] = 1 - labels[0]
    result = FMN(10.0, 40).run(lambda x: scale * (x.norm(dim=1) - radius), points, labels)
    exact = (points.norm(dim=1) - radius).abs()
    assert result.fooled.all() and result.l2[0] == 0
    assert torch.allclose(result.l2[1:], exact[1:], rtol=0.02, atol=1e-4)


@pytest.mark.parametrize("attack", [APGD(1.0, 60), AdamPGD(1.0, 60), BurstSearch(1.0, 300)])
def test_a_shrinking_budget_ends_just_above_the_smallest_change(attack):
    wavs, labels = torch.tensor([[0.5], [0.2], [2.0]]).expand(3, 4), torch.tensor([1, 1, 1])
    result = attack.replace(shrink=0.05).run(lambda batch: batch.mean(1), wavs, labels)
    assert result.fooled.tolist() == [True, True, False]
    assert (result.linf[:2] >= wavs[:2, 0]).all() and (result.linf[:2] < wavs[:2, 0] / 0.9).all()


def test_fmn_refuses_what_it_cannot_do():
    with pytest.raises(AsvadvError, match="in L2"):
        FMN(1.0, norm="linf")(lambda batch: batch.sum(1), torch.ones(1, 4), torch.tensor([1]))
    inputs = {"audio": torch.ones(1, 4), "video": torch.ones(1, 4)}
    with pytest.raises(AsvadvError, match="one modality"):
        FMN(1.0)(lambda x: (x["audio"] + x["video"]).sum(1), inputs, torch.tensor([1]))


def test_whitening_halves_the_decibels_between_two_tones_of_a_gradient():
    tones = torch.sin(2 * torch.pi * torch.tensor([[64], [256]]) * torch.arange(16384) / 1024)
    weight = torch.tensor([1.0, 0.25]) @ tones
    attack = AdamPGD(0.1, 1, norm="l2", whitened=True)
    loud, quiet = tones @ attack(lambda x: x @ weight, torch.zeros(1, 16384), torch.tensor([0]))[0]
    assert quiet / loud == pytest.approx(0.5, abs=0.02)


@pytest.mark.filterwarnings("ignore:the gradient is zero")
def test_whitening_takes_a_short_input_and_a_row_with_no_gradient():
    wavs, labels, weight = torch.zeros(2, 50), torch.tensor([0, 0]), torch.tensor([1.0, 0.0])
    found = AdamPGD(0.1, 20, whitened=True)(lambda x: x.sum(1) * weight, wavs, labels)
    assert found.mean(1).tolist() == pytest.approx([0.1, 0.0])
