"""The attacks, defences, models and the Brain give on the pretend GPU what they give on a CPU."""

import copy

import pytest
import torch
from speechbrain.lobes.models.HifiGAN import HifiganGenerator
from speechbrain.processing.features import InputNormalization
from torch import nn

from asvadv import attacks, defenses, features, models
from asvadv.attacks import APGD, BIM, FGSM, MIFGSM, PGD, BurstSearch
from asvadv.brains import AdversarialBrain

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")

HAT = [attacks.CrossEntropy(), attacks.FeatureScattering(), attacks.Margin()]
ATTACKS = {
    "fgsm": FGSM(0.01, bounds=(-0.2, 0.2)),
    "bim": BIM(0.01, 3, targeted=True, only_improving=True),
    "pgd": PGD(0.05, 4, restarts=2, stop_when_fooled=True),
    "pgd_l2": PGD(0.5, 3, norm="l2", draws=2),
    "pgd_each": PGD([0.01, 0.02, 0.0, 0.1], 3, step_size=torch.full([4], 0.004)),
    "hat": PGD(0.01, 2, objective=attacks.WeightedSum(HAT)),
    "mifgsm": MIFGSM(0.01, 3, objective=attacks.Margin()),
    "apgd": APGD(0.05, 12, stop_when_fooled=True),
    "apgd_l2": APGD(0.5, 6, norm="l2"),
    "search": BurstSearch(0.05, 12, stop_when_fooled=True),
}
WAVEGAN = {"layers": 2, "stacks": 1, "residual_channels": 4, "gate_channels": 8, "skip_channels": 4}
TRANSFORMS = {
    "MedianFilter": defenses.MedianFilter,
    "MeanFilter": defenses.MeanFilter,
    "GaussianFilter": defenses.GaussianFilter,
    "GriffinLim": lambda: defenses.GriffinLim(iterations=2),
    "GriffinLim on mels": lambda: defenses.GriffinLim(80, 2),
    "ParallelWaveGAN": lambda: defenses.ParallelWaveGAN(WAVEGAN),
    "HifiGan": lambda: defenses.HifiGan(
        HifiganGenerator(80, 1, "1", [[1, 3, 5]], [3], [32, 32], 8, [16, 16]), 22050
    ),
    "StraightThrough": lambda: defenses.StraightThrough(lambda wavs: (64 * wavs).round() / 64),
    "LFCC": features.LFCC,
    "LogMel": features.LogMel,
    "LogPowerSpectrum": features.LogPowerSpectrum,
}


def assert_same(found, expected, gpu, **tolerance):
    assert found.device == gpu.device
    torch.testing.assert_close(found.cpu(), expected, **tolerance)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda there: there + torch.ones(2), "same device"),
        (lambda there: torch.cat([there, torch.ones(2)]), "same device"),
        (lambda there: nn.Linear(2, 1)(there), "same device"),
        (lambda there: nn.LSTM(2, 1)(there[None]), "same device"),
        (lambda there: torch.ones(2)[there.long()], "same device"),
        (lambda there: there.numpy(), "can't convert"),
        (lambda there: there.uniform_(generator=torch.Generator()), "generator"),
    ],
)
def test_the_device_refuses_what_cuda_refuses(gpu, mistake, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        mistake(torch.ones(2, device=gpu.device))


def test_a_mix_of_devices_inside_an_attack_is_refused(gpu):
    inputs, forgotten = torch.ones(2, 3, device=gpu.device), torch.ones(3, 2)
    with pytest.raises(RuntimeError, match="same device"):
        FGSM(0.1)(lambda values: values @ forgotten, inputs, torch.zeros(2))


@pytest.mark.parametrize("name", ATTACKS)
@pytest.mark.parametrize("labels_there", [True, False])
def test_an_attack_finds_what_it_finds_on_a_cpu(gpu, name, labels_there):
    model = nn.Sequential(nn.Linear(200, 8), nn.Tanh(), nn.Linear(8, 3))
    wavs, lengths = (0.1 * torch.randn(4, 200)).clamp(-0.2, 0.2), torch.tensor([1, 0.5, 0.8, 1])
    labels = (model(wavs).argmax(1) + ATTACKS[name].targeted) % 3
    expected = ATTACKS[name].run(model, wavs, labels, lengths, seeds=range(4))
    assert not gpu.on_device and expected.linf.any()
    if labels_there:
        labels, lengths = labels.to(gpu.device), lengths.to(gpu.device)
    model, wavs = model.to(gpu.device), wavs.to(gpu.device)
    found = ATTACKS[name].run(model, wavs, labels, lengths, seeds=range(4))
    for field in "adversarial", "fooled", "linf", "snr_db":
        assert_same(getattr(found, field), getattr(expected, field), gpu)


def test_a_trial_is_attacked_past_a_detector(gpu):
    def verifier(trial):
        return torch.cosine_similarity(trial["enrol"], trial["test"])

    detector = defenses.ScoreDifferenceDetector(torch.cosine_similarity, defenses.MeanFilter())
    trial = {name: torch.randn(20, 50, device=gpu.device) for name in ("enrol", "test")}
    detector.to(gpu.device).calibrate(detector.distance(*trial.values()), [0.1])
    assert detector(*trial.values(), fpr=0.1).sum() == 2

    def guarded(trial):
        plain, smoothed = detector.outputs(trial["test"], trial["enrol"])
        return torch.stack([plain, smoothed], 1)

    for model, objective in (
        (verifier, attacks.TrialScore(0.5)),
        (guarded, attacks.UndetectedTrial(0.5, 1.0)),
    ):
        attack = PGD({"test": 1.0}, 3, objective=objective)
        assert (verifier(attack(model, trial, torch.zeros(20))) > verifier(trial)).all()


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_defence_or_front_end_and_its_gradient_are_those_of_a_cpu(gpu, wavs, name):
    def passes(transform, batch):
        torch.manual_seed(0)
        outputs = transform(batch.requires_grad_())
        return outputs, *torch.autograd.grad(outputs.square().mean(), batch)

    transform, batch = TRANSFORMS[name]().eval(), wavs[:, :8000].reshape(2, -1)
    expected = passes(transform, batch.clone())
    found = passes(transform.to(gpu.device), batch.to(gpu.device))
    for ours, theirs in zip(found, expected, strict=True):
        assert_same(ours, theirs, gpu, rtol=0, atol=1e-3 * theirs.abs().max().item())


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.layer = kind(4, 3, num_layers=2, dropout=0.5, batch_first=True)

    def forward(self, inputs):
        return self.layer(inputs)[0].mean(1)


class WithMethod(Recurrent):
    @torch.jit.export
    def classify(self, inputs):
        return self.layer(inputs)[0].mean(1)


def hidden(model):
    return lambda inputs: model(inputs)


WRAPPINGS = {
    "module": lambda model, inputs: model,
    "module in training mode": lambda model, inputs: model.train(),
    "function": lambda model, inputs: hidden(model),
    "method": lambda model, inputs: model.classify,
    "script": lambda model, inputs: torch.jit.script(model),
    "script's method": lambda model, inputs: torch.jit.script(model).classify,
    "frozen script": lambda model, inputs: torch.jit.freeze(torch.jit.script(model)),
    "traced function": lambda model, inputs: torch.jit.trace(
        hidden(model.requires_grad_(False)), inputs, check_trace=False
    ),
    "function around a script": lambda model, inputs: hidden(torch.jit.script(model)),
    "trace": lambda model, inputs: torch.jit.trace(model, inputs, check_trace=False),
}


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_a_recurrent_layer_is_attacked_however_it_is_wrapped(gpu, kind, wrapping):
    model = (WithMethod if "method" in wrapping else Recurrent)(kind).eval()
    inputs, labels = torch.randn(3, 5, 4), torch.zeros(3)
    expected = BIM(0.1, 4)(model, inputs, labels)
    inputs = inputs.to(gpu.device)
    wrapped = WRAPPINGS[wrapping](model.to(gpu.device), inputs)
    before = model.layer.training, model.layer.dropout, kind.forward
    assert_same(BIM(0.1, 4)(wrapped, inputs, labels), expected, gpu)
    assert before == (model.layer.training, model.layer.dropout, kind.forward)
    assert torch.backends.cudnn.enabled and gpu.on_device["recurrent"] >= 4
    model.eval()
    with pytest.raises(RuntimeError, match="cudnn RNN backward"):  # as it is outside an attack
        wrapped(inputs.requires_grad_()).sum().backward()


def test_a_global_normaliser_moves_with_its_encoder(gpu, wavs):
    front_end, normalizer = features.LogMel(), InputNormalization()
    normalizer(front_end(wavs))
    encoder = models.SpeechBrainEncoder(front_end, nn.Identity(), normalizer).eval()
    moved = nn.Sequential(copy.deepcopy(encoder)).to(gpu.device)
    assert_same(moved(wavs.to(gpu.device)), encoder(wavs), gpu, atol=1e-3, rtol=0)


class Classifier(AdversarialBrain):
    def compute_forward(self, batch, stage):
        return self.modules.model(batch["sig"].to(self.device))

    def compute_objectives(self, logits, batch, stage):
        return nn.functional.cross_entropy(logits, batch["spk_id_encoded"].to(self.device))


def test_a_users_brain_trains_and_evaluates_as_on_a_cpu(gpu):
    data = [{"sig": torch.randn(5, 4), "spk_id_encoded": n % 2} for n in range(8)]
    losses = []
    for device in "cpu", str(gpu.device):
        torch.manual_seed(0)
        model = Recurrent(nn.LSTM)
        hparams = {"adversary": BIM(0.1, 2), "clean_weight": 0.5, "noprogressbar": True}
        brain = Classifier({"model": model}, torch.optim.Adam, hparams, {"device": device})
        brain.fit(range(1, 3), data, train_loader_kwargs={"batch_size": 4})
        losses.append(brain.evaluate(data, attack=BIM(0.1, 2)))
        assert str(model.layer.weight_ih_l0.device) == device
    assert losses[1] == pytest.approx(losses[0], abs=1e-5)
