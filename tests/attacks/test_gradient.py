import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from asvadv import AsvadvError
from asvadv.attacks import BIM, FGSM, MIFGSM, PGD, FeatureScattering, GradientAttack, Margin

ATTACKS = [FGSM, BIM, PGD, MIFGSM, partial(PGD, objective=Margin()), partial(PGD, restarts=2)]


def network(inputs=20, classes=4):
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, classes))


@pytest.mark.parametrize("norm", ["linf", "l2"])
@pytest.mark.parametrize("make", [FGSM, BIM, MIFGSM])
def test_reaches_the_closed_form_optimum_of_a_linear_model(make, norm):
    model, inputs, labels = nn.Linear(30, 2), torch.randn(6, 30), torch.tensor([0, 1] * 3)
    slope = (model.weight[1 - labels] - model.weight[labels]).detach()
    best = slope.sign() if norm == "linf" else F.normalize(slope)
    torch.testing.assert_close(make(0.1, norm=norm)(model, inputs, labels), inputs + 0.1 * best)


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize(("norm", "dual", "eps"), [("linf", 1, 0.1), ("l2", 2, 0.5)])
def test_pgd_finds_a_linear_models_exact_robust_accuracy(norm, dual, eps, early):
    model, inputs = nn.Linear(30, 1), torch.randn(200, 30)
    scores = model(inputs)[:, 0]
    attack = PGD(eps, 100, relative_step=0.5, norm=norm, stop_when_fooled=early)
    result = attack.run(model, inputs, (scores > 0).long())
    assert torch.equal(result.fooled, scores.abs() < eps * model.weight.norm(dual))
    assert 0 < result.fooled.sum() < 200


@pytest.mark.parametrize("momentum", [0.0, 0.6, 1.0])
def test_equals_the_published_update_rule(momentum):
    model, inputs, labels = network(), torch.randn(5, 20), torch.randint(4, (5,))
    point, velocity = inputs, 0
    for _ in range(6):
        point = point.detach().requires_grad_()
        [gradient] = torch.autograd.grad(F.cross_entropy(model(point), labels), point)
        velocity = momentum * velocity + gradient / gradient.abs().sum(1, keepdim=True)
        point = inputs + (point + 0.2 * velocity.sign() - inputs).clamp(-0.5, 0.5)
    attack = MIFGSM(0.5, 6, step_size=0.2, momentum=momentum)
    torch.testing.assert_close(attack(model, inputs, labels), point)


@given(
    make=st.sampled_from(ATTACKS),
    norm=st.sampled_from(["linf", "l2"]),
    eps=st.lists(st.floats(0, 2), min_size=3, max_size=3),
    counts=st.lists(st.integers(1, 20), min_size=3, max_size=3),
    early=st.booleans(),
)
def test_stays_in_budget_and_bounds_and_spares_padding(make, norm, eps, counts, early):
    torch.manual_seed(0)
    inputs, labels = torch.rand(3, 20) * 2 - 1, torch.tensor([0, 1, 2])
    attack = make(eps, norm=norm, bounds=(-1, 1), stop_when_fooled=early)
    adversarial = attack(network(), inputs, labels, lengths=torch.tensor(counts) / 20)
    size = (adversarial - inputs).norm(math.inf if norm == "linf" else 2, dim=1)
    assert (size <= torch.tensor(eps) + (0 if norm == "linf" else 1e-6)).all()
    assert adversarial.abs().max() <= 1
    for row, count in enumerate(counts):
        assert torch.equal(adversarial[row, count:], inputs[row, count:])


@pytest.mark.parametrize("bounds", [None, (-1, 1)])
def test_signed_and_loud_input_is_changed_by_eps_at_most(bounds):
    inputs = 3 * torch.randn(4, 20)
    adversarial = PGD(0.002, bounds=bounds)(network(), inputs, torch.arange(4))
    assert 0.0019 < (adversarial - inputs).abs().max().item() <= 0.002


@pytest.mark.parametrize("make", ATTACKS)
@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_eps_zero_changes_nothing_and_errors_are_counted_apart(make, norm):
    model, inputs, labels = network(), torch.randn(40, 20), torch.randint(4, (40,))
    result = make(0.0, norm=norm).run(model, inputs, labels)
    wrong = model(inputs).argmax(1) != labels
    assert torch.equal(result.adversarial, inputs)
    assert torch.equal(result.fooled, wrong) and torch.equal(result.already_fooled, wrong)
    assert result.snr_db.isinf().all()


@pytest.mark.parametrize("targeted", [False, True])
@pytest.mark.parametrize("task", ["sid", "cm_logits", "cm_score", "asv"])
@pytest.mark.parametrize(("norm", "eps"), [("linf", 0.3), ("l2", 5.0)])
@pytest.mark.parametrize("make", ATTACKS)
def test_every_attack_breaks_an_easy_model_of_every_task(make, norm, eps, task, targeted):
    layer = nn.Linear(400, {"sid": 5, "cm_logits": 2, "cm_score": 1, "asv": 8}[task], bias=False)
    model, inputs = layer, 0.1 * torch.randn(12, 400)
    if task == "asv":
        enrol = torch.cat([inputs[:6] + 0.05 * torch.randn(6, 400), 0.1 * torch.randn(6, 400)])
        inputs, eps = {"enrol": enrol, "test": inputs}, {"test": eps}

        def model(pair):
            return F.cosine_similarity(layer(pair["enrol"]), layer(pair["test"])) - 0.5

    outputs = model(inputs).reshape(12, -1)
    answers = outputs.argmax(1) if outputs.shape[1] > 1 else (outputs[:, 0] > 0).long()
    labels = (answers + 1) % max(2, outputs.shape[1]) if targeted else answers
    result = make(eps, norm=norm, targeted=targeted).run(model, inputs, labels)
    assert not result.already_fooled.any()
    assert result.fooled.sum() >= (9 if task == "asv" else 12)


@pytest.mark.parametrize("early", [False, True])
def test_feature_scattering_breaks_an_easy_model(early):
    model, inputs = nn.Linear(400, 20, bias=False), 0.1 * torch.randn(4, 400)
    attack = PGD(0.3, 20, objective=FeatureScattering(), stop_when_fooled=early)
    result = attack.run(model, inputs, model(inputs).argmax(1))
    assert result.fooled.all()
    assert (model(result.adversarial).argmax(1) != model(inputs).argmax(1)).all()


def test_each_modality_has_its_own_budget_norm_bounds_and_lengths():
    inputs = {"audio": torch.randn(2, 10), "video": torch.rand(2, 4, 3, 3), "id": torch.arange(2)}
    lengths = {"audio": torch.tensor([1, 0.5]), "video": torch.tensor([0.75, 1])}
    attack = BIM({"audio": 0.1, "video": 0.5}, norm={"audio": "l2"}, bounds={"video": (0, 1)})
    result = attack.run(
        lambda x: x["audio"].sum(1) + x["video"].sum((1, 2, 3)), inputs, torch.zeros(2), lengths
    )
    expected = (inputs["video"] + 0.5).clamp(max=1)
    expected[0, 3:] = inputs["video"][0, 3:]
    torch.testing.assert_close(result.adversarial["video"], expected)
    torch.testing.assert_close(result.l2["audio"], torch.tensor([0.1, 0.1]))
    assert torch.equal(result.adversarial["audio"][1, 5:], inputs["audio"][1, 5:])
    assert torch.equal(result.adversarial["id"], inputs["id"]) and "id" not in result.l2


def test_measures_leave_padding_out():
    inputs = torch.tensor([[0.5, -0.5, 0.5, -0.5], [0.1, -0.1, 9.0, 9.0]])
    result = FGSM(0.01).run(lambda x: x.sum(1), inputs, torch.zeros(2), torch.tensor([1, 0.5]))
    assert result.linf.tolist() == pytest.approx([0.01, 0.01], rel=1e-4)
    assert result.l2.tolist() == pytest.approx([0.02, 0.01 * 2**0.5], rel=1e-4)
    assert result.snr_db.tolist() == pytest.approx([20 * math.log10(50), 20], rel=1e-4)


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize("restarts", [1, 3])
def test_one_trajectory_gives_the_results_of_separate_runs(early, restarts):
    model, inputs = network(), torch.randn(60, 20)
    labels, seeds = model(inputs).argmax(1), range(60)
    attack = PGD(0.15, 9, relative_step=0.2, stop_when_fooled=early, restarts=restarts)
    traced = attack.trace(model, inputs, labels, at=[2, 5, 9], seeds=seeds)
    for steps, result in traced.items():
        alone = attack.replace(steps=steps).run(model, inputs, labels, seeds=seeds)
        assert torch.equal(result.fooled, alone.fooled)
        assert torch.equal(result.fooled, model(result.adversarial).argmax(1) != labels)
        if restarts == 1:
            torch.testing.assert_close(result.adversarial, alone.adversarial)
    assert traced[2].fooled.sum() < traced[9].fooled.sum() < 60


@pytest.mark.parametrize("setting", [{"restarts": 5}, {"stop_when_fooled": True}])
def test_restarts_and_early_stopping_only_add_successes(setting):
    inputs, labels, seeds = torch.randn(200, 2), torch.ones(200), range(200)

    def bumpy(x):
        return (9 * x).sin().sum(1) + 1.5

    attack = PGD(0.6, 3)
    plain = attack.run(bumpy, inputs, labels, seeds=seeds).fooled
    more = attack.replace(**setting).run(bumpy, inputs, labels, seeds=seeds).fooled
    assert (more >= plain).all() and more.sum() > plain.sum()


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_a_seeded_start_does_not_depend_on_the_batch(norm):
    inputs, attack = torch.randn(2, 10), PGD(0.1, 1, step_size=0, norm=norm)
    run = partial(attack.run, lambda x: x.sum(1))
    together = run(inputs, torch.zeros(2), torch.tensor([1, 0.6]), seeds=[1, 2]).adversarial
    alone = run(inputs[1:, :6], torch.zeros(1), seeds=[2]).adversarial
    torch.testing.assert_close(together[1:, :6], alone)
    assert not torch.equal(alone, inputs[1:, :6])


def test_an_l2_start_is_uniform_in_the_ball():
    attack = PGD(1.0, 1, step_size=0, norm="l2")
    starts = attack(
        lambda x: x.sum(1), torch.zeros(4000, 4), torch.zeros(4000), torch.full((4000,), 0.5)
    )
    assert (starts.norm(dim=1) < 0.5).float().mean() == pytest.approx(0.25, abs=0.03)


def test_works_under_no_grad_and_on_a_very_confident_model():
    with torch.no_grad():
        adversarial = FGSM(0.5, norm="l2")(
            lambda x: 600 + x.sum(1), torch.zeros(1, 4), torch.ones(1)
        )
    assert adversarial[0].tolist() == pytest.approx([-0.25] * 4)
    assert not adversarial.requires_grad


def test_a_gradient_that_is_not_finite_is_reported_and_not_followed():
    inputs = torch.tensor([[0.0, 1.0]])
    with pytest.warns(RuntimeWarning, match="not finite"):
        adversarial = FGSM(0.5)(lambda x: x.sqrt().sum(1), inputs, torch.zeros(1))
    assert adversarial.tolist() == [[0.0, 1.5]]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"eps": -1}, "eps must be"),
        ({"eps": "2/255"}, "eps must be"),
        ({"eps": math.nan}, "eps must be"),
        ({"objective": Margin}, "must be an object"),
        ({"steps": 0}, "steps must be"),
        ({"norm": "l1"}, "norm must be"),
        ({"bounds": (1, 0)}, "bounds must be"),
        ({"restarts": 2}, "need random_start"),
        ({"step_size": 1, "relative_step": 1}, "not both"),
        ({"objective": FeatureScattering()}, "needs random_start"),
        ({"objective": FeatureScattering(), "random_start": True, "targeted": True}, "targeted"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(AsvadvError, match=cause):
        GradientAttack(**{"eps": 0.1, "steps": 2, **settings})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lengths": torch.tensor([20, 10])}, "must be relative"),
        ({"labels": torch.tensor([0, 4])}, "has 4 classes"),
        ({"labels": torch.tensor([0])}, "a row for each"),
        ({"inputs": torch.zeros(2, 20, dtype=torch.int16)}, "finite floats"),
        ({"inputs": torch.zeros(2, 20, dtype=torch.bfloat16)}, "32 or 64 bits"),
        ({"inputs": torch.zeros(2, 1, 20), "lengths": [1, 0.5]}, "along axis 1"),
        ({"model": nn.LazyLinear(2)}, "run it once"),
        ({"model": lambda x: x.detach()}, "no gradient reaches"),
        ({"model": lambda x: (x, x)}, "not tuple"),
    ],
)
def test_bad_calls_are_refused(change, cause):
    call = {"model": network(), "inputs": torch.zeros(2, 20), "labels": torch.tensor([0, 1])}
    with pytest.raises(AsvadvError, match=cause):
        PGD(0.1)(**call | change)


def test_a_zero_gradient_is_reported():
    with pytest.warns(RuntimeWarning, match="gradient is zero"):
        FGSM(0.1)(lambda x: x.round().sum(1), torch.ones(1, 4), torch.ones(1))
