"""ONNX files, against onnxruntime and against the modules that they were exported from."""

import sys

import pytest
import torch
from torch import nn
from torchaudio.compliance import kaldi

from asvadv import AsvadvError, load_model
from asvadv.loaders.base import load

onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnx2fx")


class Pooled(nn.Module):
    """``arrange`` brings the input to (batch, channels, time)."""

    def __init__(self, channels, arrange):
        super().__init__()
        self.conv, self.arrange = nn.Conv1d(channels, 2, 5), arrange

    def forward(self, values, *more):
        return self.conv(self.arrange(values, *more)).tanh().mean(2)


def fbank(wavs, scale, window, bands=80):
    features = kaldi.fbank(wavs * scale, num_mel_bins=bands, window_type=window)
    return (features - features.mean(0))[None]


def gradient(function, wavs):
    wavs = wavs.clone().requires_grad_()
    return torch.autograd.grad(function(wavs)[:, 1].sum(), wavs)[0]


@pytest.mark.parametrize("shape", [(-1,), (1, -1), (1, 1, -1), (1, -1, 1)])
def test_a_waveform_graph_answers_as_onnxruntime_and_has_the_gradient(export, shape):
    original, wavs = Pooled(1, lambda x: x.reshape(1, 1, -1)), torch.randn(3, 700) / 9
    path = export(original, torch.zeros(100).view(shape), {"x": [shape.index(-1)]})
    session, model = onnxruntime.InferenceSession(path), load_model(path)
    expected = [session.run(None, {"x": row.view(shape).numpy()})[0][0].tolist() for row in wavs]
    assert model(wavs).tolist() == expected
    torch.testing.assert_close(gradient(model, wavs)[:1], gradient(original, wavs[:1]))


def test_the_last_frame_of_a_single_piece_has_its_gradient(export):
    class Last(nn.Module):
        def forward(self, wavs):
            return wavs.split(99, 1)[0].view(1, 5, 2)[:, -1]

    model, wavs = load_model(export(Last(), torch.zeros(1, 10), {"x": []})), torch.randn(1, 10)
    assert gradient(model, wavs).tolist() == [[0] * 9 + [1]]


def test_a_fixed_length_and_batch_are_filled_and_the_report_says_so(export):
    original, wavs = nn.Linear(50, 2), torch.randn(3, 80)
    loaded = load(f"onnx={export(original, torch.zeros(4, 50), {'x': []})}", "cm")
    torch.testing.assert_close(loaded.model(wavs), original(wavs[:, :50]))
    torch.testing.assert_close(loaded.model(wavs[:, :25]), original(wavs[:, :25].repeat(1, 2)))
    assert "takes 50 samples" in loaded.notes[0] and "--bonafide-class 0" in loaded.notes[1]
    assert loaded.description == "ONNX (model.onnx)"


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("length", torch.tensor([700])),
        ("wav_lens", torch.ones(1)),
        ("sr", torch.tensor(16000)),
        ("attention_mask", torch.ones(1, 700, dtype=torch.long)),
    ],
)
def test_inputs_beside_the_audio(export, name, given):
    original, wavs = (
        Pooled(1, lambda x, n: x[:, None] * n.sum().float().sqrt()),
        torch.randn(1, 700) / 99,
    )
    path = export(original, (wavs, given), {"x": [1], name: [1] * (given.ndim == 2)})
    torch.testing.assert_close(load_model(path)(wavs), original(wavs, given))


@pytest.mark.parametrize(
    ("names", "metadata", "settings", "expected"),
    [
        (("feats", "embs"), {}, "", (32768, "hamming")),
        (("feature", "embedding"), {}, "", (1, "povey")),
        (("x", "y"), {"framework": "3d-speaker", "normalize_samples": "1"}, "", (1, "povey")),
        (("x", "y"), {}, ",fbank=wespeaker,window=hanning", (32768, "hanning")),
    ],
)
def test_which_fbank(export, wavs, names, metadata, settings, expected):
    original = Pooled(80, lambda x: x.transpose(1, 2))
    path = export(original, torch.zeros(1, 9, 80), {names[0]: [0, 1]}, names[1:], **metadata)
    found = load_model(f"{path}{settings}")(wavs)
    torch.testing.assert_close(found, original(fbank(wavs, *expected)), atol=1e-4, rtol=0)


def test_bands_before_a_fixed_number_of_frames(export, wavs):
    original = Pooled(40, lambda x: x[:, 0])
    path = export(original, torch.zeros(1, 1, 40, 31), {"x": []})
    with pytest.raises(AsvadvError, match=r"does not say which.*onnx=FILE,fbank=NAME"):
        load_model(path)
    expected = original(fbank(wavs, 32768, "povey", 40)[:, None, :31].mT)
    found = load_model(f"onnx={path},fbank=kaldi")(wavs)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("fault", ["differ from onnxruntime", "unknown op", r"asvadv[onnx]"])
def test_without_a_true_copy_the_model_loads_and_a_note_says_why(export, monkeypatch, fault):
    def convert(path):
        if fault == "unknown op":
            raise NotImplementedError(fault)
        return nn.Linear(50, 2)

    monkeypatch.setattr("onnx2fx.convert", convert)
    if "asvadv" in fault:
        monkeypatch.setitem(sys.modules, "onnx2fx", None)
    original, wavs = nn.Linear(50, 2), torch.randn(1, 50, requires_grad=True)
    loaded = load(export(original, torch.zeros(1, 50), {"x": [0]}), "sid")
    torch.testing.assert_close(outputs := loaded.model(wavs), original(wavs))
    assert not outputs.requires_grad and fault in loaded.notes[-1]


def test_other_weights_give_another_state_dict(export):
    paths = [export(nn.Linear(5, 2), torch.zeros(1, 5), {"x": []}, name=f"{n}.onnx") for n in "ab"]
    first, second = (load_model(path).state_dict()["digest"] for path in paths)
    assert not torch.equal(first, second)


def test_refusals(export, tmp_path, monkeypatch):
    (tmp_path / "bad.onnx").write_bytes(b"no graph")
    good = export(nn.Linear(5, 2), torch.zeros(1, 5), {"x": []})
    two = export(
        nn.CosineSimilarity(),
        (torch.ones(1, 5), torch.ones(1, 5)),
        {"a": [], "b": []},
        name="2.onnx",
    )
    for source, cause in [
        (tmp_path / "bad.onnx", "cannot be loaded as ONNX"),
        ("models/gone.onnx", "no such file"),
        (two, "one input of floats"),
        (f"{good},fbnak=kaldi", "did you mean 'fbank'"),
        (f"{good},fbank=kaldi", "has no use"),
        (f"{good},steps=7", "takes 5 steps"),
        (f"{good},scale=x", "number above 0"),
    ]:
        with pytest.raises(AsvadvError, match=cause) as caught:
            load_model(source)
        assert "\n" not in str(caught.value)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(AsvadvError, match=r"pip install 'asvadv\[onnx\]'"):
        load_model(good)
