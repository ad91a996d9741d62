"""One linear model in every wrapper that users bring. Its robustness has a closed form."""

import warnings
from typing import Any, NamedTuple

import pytest
import torch
from torch import Tensor, nn
from torchaudio.functional import resample

from asvadv.data import Trial
from asvadv.loaders import LoadedModel

SAMPLES = 60


class Returning(nn.Module):
    def __init__(self, linear, wrap, sample_rate=16000):
        super().__init__()
        self.linear, self.wrap, self.sample_rate = linear, wrap, sample_rate

    def forward(self, wavs):
        return self.wrap(self.linear(wavs), wavs)


class Hiding(nn.Module):
    def __init__(self, linear):
        super().__init__()
        self.linear = linear

    def forward(self, wavs: Tensor):
        with torch.no_grad():
            rounded = (wavs.detach() * 2**20).round() / 2**20
        return self.linear(rounded), wavs


def model_output(logits, wavs):
    outputs = pytest.importorskip("transformers.modeling_outputs")
    return outputs.SequenceClassifierOutput(logits=logits, hidden_states=(wavs[:, None],))


def as_torchscript(model, folder):
    torch.jit.script(model).save(folder / "model.pt")
    return f"torchscript={folder}/model.pt"


def as_onnx(model, folder):
    pytest.importorskip("onnx2fx")
    torch.onnx.export(model, torch.zeros(1, SAMPLES), folder / "model.onnx", dynamo=False)
    return f"onnx={folder}/model.onnx"


def dot_product(enrolment, test):
    """Unlike the cosine, it depends on the embeddings' norms and on how many are enrolled."""
    return 30 * test @ enrolment.sum(0)


class OwnScoring(nn.Module):
    def forward(self, wavs):
        return wavs[:, :SAMPLES]

    def score_embeddings(self, enrolment, test):
        return dot_product(enrolment, test)


def all_enrolments(enrolment: list[Tensor], test):
    return dot_product(torch.stack([each[:SAMPLES] for each in enrolment]), test)


def one_pair(test, enrolment):
    return 30 * (enrolment[:, :SAMPLES] * test).sum(1)


COUNTERMEASURES = {
    "tuple": lambda m, _: Returning(m, lambda logits, wavs: (wavs, logits)),
    "mapping": lambda m, _: Returning(m, lambda y, _: {"probs": y.softmax(1), "logits": y}),
    "ModelOutput": lambda m, _: Returning(m, model_output),
    "array": lambda m, _: Returning(m, lambda logits, _: logits.detach().numpy()),
    "spoof second": lambda m, _: LoadedModel(lambda x: m(x).flip(1), classes=["real", "fake"]),
    "8 kHz": lambda m, _: Returning(m, lambda logits, _: logits, 8000),
    "torchscript": as_torchscript,
    "torchscript with no gradient": lambda m, folder: as_torchscript(Hiding(m), folder),
    "onnx": as_onnx,
}
VERIFIERS = {
    "scoring method": OwnScoring,
    "scoring field": lambda: LoadedModel(lambda wavs: wavs[:, :SAMPLES], score=dot_product),
    "all enrolments": lambda: all_enrolments,
    "one pair": lambda: one_pair,
}


class Case(NamedTuple):
    """Row ``n`` of ``wavs`` is accepted where its product with that of ``weights`` is above 0."""

    arguments: dict[str, Any]
    wavs: Tensor
    weights: Tensor
    labels: Tensor

    def radii(self, dual):
        """Each example's least change, in L-inf for 1 and in L2 for 2; 0 if it is wrong already."""
        margins = (2 * self.labels - 1) * (self.weights * self.wavs).sum(1)
        return margins.clamp_min(0) / self.weights.norm(dual, dim=1)


@pytest.fixture(params=[*COUNTERMEASURES, *VERIFIERS])
def wrapped(request, stored, tmp_path):
    """A ``Case``, whose ``arguments`` go to ``audited``."""
    name, labels = request.param, torch.arange(10) % 2
    if name in COUNTERMEASURES:
        linear = nn.Linear(SAMPLES // 2 if name == "8 kHz" else SAMPLES, 2, bias=False)
        weight = 20 * (linear.weight[1] - linear.weight[0]).detach()
        linear.weight.data *= 20
        weight = resample(torch.eye(SAMPLES), 16000, 8000) @ weight if name == "8 kHz" else weight
        weights = weight.expand(10, -1)
    else:
        # Two speakers, with two and three enrolment utterances of different lengths.
        enrolled, speakers = [torch.randn(SAMPLES + 7 * n) / 20 for n in range(5)], [0, 0, 1, 1, 1]
        heads = torch.stack([each[:SAMPLES] for each in enrolled]).split([2, 3])
        joined = torch.stack(
            [each.mean(0) if name == "one pair" else each.sum(0) for each in heads]
        )
        weights = 30 * joined[claimed := torch.arange(10) // 5]
    along = torch.linspace(-0.02, 0.2, 10) * (2 * labels - 1)
    noise, unit = torch.randn(10, SAMPLES) / 20, nn.functional.normalize(weights)
    wavs = noise + (along - (noise * unit).sum(1))[:, None] * unit
    if name in COUNTERMEASURES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch deprecates both exporters
            model = COUNTERMEASURES[name](linear.eval(), tmp_path)
        arguments = {"model": model, "data": stored(wavs, labels, task="cm"), "task": "cm"}
    else:
        trials = [Trial(f"s{claimed[n]:02}", f"u{n:02}", bool(labels[n])) for n in range(10)]
        data = stored(
            [*wavs, *enrolled], [*claimed.where(labels == 1, 2), *speakers], trials=trials
        )
        arguments = {"model": VERIFIERS[name](), "data": data, "task": "asv", "threshold": 0.0}
    return Case(arguments, wavs, weights, labels)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_the_exact_robust_accuracy(wrapped, audited):
    eps = 1.01 * float(wrapped.radii(1).sort().values[5])
    found = audited(**wrapped.arguments, eps=eps, quick=True)
    assert found.value("none") == 90 and found.value() == 40
    assert int((wrapped.radii(1) > eps).sum()) == 4


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_the_exact_median_snr(wrapped, audited):
    exact = 20 * (wrapped.wavs.norm(dim=1) / wrapped.radii(2)).log10()
    found = audited(**wrapped.arguments, quick=True)
    median = found.value("min_norm", "median_snr_db")
    assert median == pytest.approx(float(exact.sort().values[4:6].mean()), abs=0.1)
