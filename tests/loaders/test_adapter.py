"""What a factory's model may return and take, and what stays as it was."""

from collections import namedtuple
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from speechbrain.inference.classifiers import EncoderClassifier
from torch import nn

from asvadv import AsvadvError, load_model
from asvadv.evaluation.enrolments import pack, unpack
from asvadv.evaluation.system import System
from asvadv.loaders import LoadedModel
from asvadv.loaders.base import load
from asvadv.loaders.class_order import bonafide_among
from asvadv.models.pretrained import place_model
from asvadv.padding import length_argument

WAVS = torch.arange(30.0).view(3, 10)
TWO, FIVE = WAVS[:, :2], WAVS[:, :5]
Named = namedtuple("Named", "logits embedding")


@dataclass
class Fields:
    hidden: torch.Tensor
    out: torch.Tensor


@pytest.mark.parametrize(
    ("outputs", "task", "output", "expected"),
    [
        ((FIVE, TWO), "cm", None, TWO),
        ([torch.tensor(0.0), FIVE], "asv", None, FIVE),
        ((TWO, TWO.argmax(1), None, "text"), "sid", None, TWO),
        (Named(TWO, FIVE), "sid", None, TWO),
        (Named(TWO, FIVE), "asv", None, FIVE),
        (Named(TWO, FIVE), "sid", -1, FIVE),
        (Fields(FIVE, TWO), "sid", None, TWO),
        ({"a": {"b": (TWO, FIVE)}}, "sid", "a.b.1", FIVE),
        ({"fc.out": TWO, "fc": FIVE}, "sid", "fc.out", TWO),
        ({"loss": TWO[:, 0], "y": TWO}, "cm", None, TWO),
        (TWO.numpy()[:, ::-1], "cm", None, TWO.flip(1)),
        (TWO.tolist(), "cm", None, TWO),
    ],
)
def test_the_output_that_fits_or_is_named(outputs, task, output, expected):
    assert torch.equal(load(lambda wavs: outputs, task, output=output).model(WAVS), expected)


@pytest.mark.parametrize(
    ("outputs", "task", "options", "cause"),
    [
        ((FIVE, TWO), "sid", {}, r"several.*--output among 0 \(3, 5\), 1 \(3, 2\)"),
        ((FIVE, WAVS), "cm", {}, "none of.*--output"),
        ({"logits": FIVE}, "asv", {}, "could be its embeddings"),
        ({"a": FIVE}, "sid", {"output": "b"}, r"--output b: the model's outputs are a \(3, 5\)"),
        (FIVE, "sid", {"output": 1}, "--output 1"),
        (None, "sid", {}, "must return a tensor of logits, not NoneType"),
        (TWO, "cm", {"bonafide_class": 2}, "has 2 outputs"),
        (TWO, "asv", {"bonafide_class": 0}, "--task cm alone"),
        (TWO, "cm", {"sample_rate": 8}, "whole Hz"),
    ],
)
def test_refusals(outputs, task, options, cause):
    with pytest.raises(AsvadvError, match=cause):
        load(lambda wavs: outputs, task, **options).model(WAVS)


def test_the_choice_is_noted_once():
    loaded = load(lambda wavs: (FIVE, TWO), "cm")
    loaded.model(WAVS), loaded.model(WAVS)
    assert len(loaded.notes) == 1 and "'1' was taken for its logits" in loaded.notes[0]
    assert loaded.name == "model" and load(loaded.model, "cm").notes == loaded.notes


@pytest.mark.parametrize(
    ("classes", "number"),
    [
        (["Real", "Fake"], 0),
        (["AI", "Human"], 1),
        (["fake_audio", "other"], 1),
        (["not_fake", "fake"], 0),
        (["A01", "A02", "bona fide"], 2),
        (["spoof"], 0),
        (["LABEL_0", "LABEL_1"], None),
    ],
)
def test_which_class_is_bona_fide(classes, number):
    assert bonafide_among(classes) == number


def test_the_bona_fide_class_comes_second():
    lone = load(LoadedModel(lambda wavs: wavs[:, 0], threshold=2), "cm", bonafide_class=0)
    assert lone.model(WAVS).tolist() == [0, -10, -20] and lone.threshold == -2
    assert torch.equal(load_model(lambda _: (FIVE, TWO), bonafide_class=0)(WAVS), TWO.flip(1))
    logits = torch.randn(3, 4)
    two = load_model(lambda wavs: logits, bonafide_class=2)(WAVS)
    torch.testing.assert_close(two.softmax(1)[:, 1], logits.softmax(1)[:, 2])
    summed = load_model(lambda wavs: logits.softmax(1), bonafide_class=2)(WAVS)
    torch.testing.assert_close(summed, two.softmax(1))


def test_a_tone_keeps_its_pitch_at_another_sample_rate():
    def tone(rate):
        return torch.sin(2 * torch.pi * 440 * torch.arange(rate // 10) / rate)[None]

    model = nn.Identity()
    model.sample_rate = 22050
    for rate, options in (22050, {}), (8000, {"sample_rate": 8000}):
        heard = load_model(model, **options)(tone(16000))
        torch.testing.assert_close(heard[:, 50:-50], tone(rate)[:, 50:-50], atol=0.01, rtol=0)


def test_the_state_dict_is_the_models_own():
    model = nn.ModuleDict({"a": nn.Linear(2, 2), "model": nn.ModuleDict({"a": nn.Linear(2, 2)})})
    adapter, zeros = load(model, "sid").model, {k: 0 * v for k, v in model.state_dict().items()}
    assert list(System(adapter).state_dict()) == list(System(model).state_dict())
    adapter.load_state_dict(zeros)
    assert not any(each.any() for each in model.parameters()) and model.training
    assert not load_model(model).training and not model.training


def test_a_method_keeps_its_lengths_and_moves_its_owner(speechbrain_folder, wavs):
    owner = EncoderClassifier.from_hparams(speechbrain_folder, run_opts={"device": "cpu"})
    model, half = load_model(owner.encode_batch), torch.tensor([0.5])
    assert length_argument(model) and not length_argument(load_model(nn.Identity()))
    assert torch.equal(model(wavs, half), owner.encode_batch(wavs, half))
    assert next(model.double() and owner.parameters()).dtype == torch.float64
    assert place_model(model, "meta").type == owner.device == "meta"
    assert load(speechbrain_folder, "asv").description == "SpeechBrain model (ecapa)"


def test_a_scorer_that_gives_a_score_for_each_enrolment_utterance():
    loaded = load(LoadedModel(nn.Identity(), score=lambda e, t: (e * t).sum(1).numpy()), "asv")
    system = System(loaded.model, binary=True)
    row = system.enrolment([system.enrol({"audio": each[None]}) for each in TWO])
    scores = system({"audio": TWO, "enrolment": row})[:, 1]
    torch.testing.assert_close(scores, TWO @ TWO.mean(0))
    assert "averaged" in loaded.notes[-1]


@given(st.lists(st.integers(1, 9000), min_size=1, max_size=4), st.integers(0, 5))
def test_enrolments_survive_packing_and_padding(sizes, padding):
    parts = [torch.randn(size) for size in sizes]
    found = unpack(nn.functional.pad(pack(parts)[0], (0, padding)))
    assert len(found) == len(parts) and all(map(torch.equal, found, parts))
