"""Every kind of source can be hardened, loaded again, and exported."""

import json
import shutil
import subprocess
import sys

import pytest
import torch
from torch import nn

from asvadv import AsvadvError, load_model
from asvadv.features import LogMel
from asvadv.harden import entry
from asvadv.harden.exporting import export
from asvadv.models import (
    AASIST,
    CAMPlusPlus,
    ExcitationNet,
    Floored,
    SpeakerCNN,
    SpeakerResNet,
    WeSpeakerResNet,
    XVector,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")


class TrainedError(Exception):
    pass


@pytest.fixture
def trained(hardened, tmp_path, monkeypatch):
    """Hardens without the audits, and loads the models as trained and as stored."""

    def stop(run, *_):
        raise TrainedError(run.systems["hardened"].model)

    def run(source, task="asv", **options):
        monkeypatch.setattr(entry, "_audit", stop)
        with pytest.raises(TrainedError) as caught:
            hardened(source, task, **options)
        return caught.value.args[0], load_model(tmp_path / "out")

    return run


def is_changed(model, original, wavs):
    return not torch.allclose(model(wavs), Floored(original, 0.004, model.level).eval()(wavs))


def test_the_folder_loads_from_elsewhere_and_without_its_source(factory, trained, tmp_path, wavs):
    model, stored = trained(factory)
    assert torch.equal(stored(wavs), model(wavs)) and is_changed(model, load_model(factory), wavs)
    shutil.move(tmp_path / "out", moved := tmp_path / "else where")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(moved)
        assert torch.equal(load_model(".")(wavs), model(wavs))
    (tmp_path / "network.py").unlink()
    assert torch.allclose(load_model(moved)(wavs), model(wavs), atol=1e-4)
    with pytest.raises(AsvadvError, match="for --task asv, not cm"):
        load_model(moved, "cm")
    record = json.loads((moved / "hardened.json").read_text())
    (moved / "hardened.json").write_text(json.dumps(record | {"threshold": "0.4"}))
    with pytest.raises(AsvadvError, match=r"hardened\.json: has no valid 'threshold'"):
        load_model(moved)
    (moved / "hardened.json").write_text(json.dumps(record | {"floor_eps": float("nan")}))
    with pytest.raises(AsvadvError, match=r"hardened\.json: its 'floor_eps' is not finite"):
        load_model(moved)
    torch.save([wavs, model(wavs).detach()], tmp_path / "pair")
    program = (
        "import sys, torch; wavs, wanted = torch.load('pair'); "
        "assert torch.allclose(torch.jit.load('else where/model.pt')(wavs), wanted, atol=1e-4); "
        "assert 'asvadv' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_speechbrain_folder_gets_a_floor(speechbrain_folder, trained, wavs):
    model, stored = trained(speechbrain_folder)
    assert model.has_floor and torch.equal(stored(wavs), model(wavs))
    assert is_changed(model, load_model(speechbrain_folder), wavs)


def on_frames():
    layers = nn.Conv1d(1, 8, 160, 80), nn.Softplus(20), nn.AdaptiveAvgPool1d(1), nn.Flatten()
    return nn.Sequential(nn.Unflatten(1, (1, -1)), *layers).eval()


@pytest.mark.parametrize("kind", ["torchscript", "onnx"])
def test_an_exported_model_is_trained(kind, trained, tmp_path, wavs):
    path = tmp_path / f"model.{kind}"
    if kind == "onnx":
        pytest.importorskip("onnx2fx")
        names = {"input_names": ["x"], "dynamic_axes": {"x": {1: "samples"}}}
        torch.onnx.export(on_frames(), (wavs,), path, dynamo=False, **names)
    else:
        torch.jit.script(on_frames()).save(path)
    content, (model, stored) = path.read_bytes(), trained(f"{kind}={path}")
    assert torch.equal(stored(wavs), model(wavs)) and path.read_bytes() == content
    assert is_changed(model, load_model(f"{kind}={path}"), wavs)


def test_a_hidden_gradient_is_restored(tiny, trained, wavs):
    model = tiny().eval()
    model.front_end.register_forward_hook(lambda *call: call[2].detach())
    assert is_changed(trained(model)[0], model, wavs)


SCORERS = """
import torch, network

class Pairs(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = network.load()
    def forward(self, enrolment, test):
        return -(self.encoder(enrolment) - self.encoder(test)).norm(dim=1)

def pairs():
    return Pairs()

def own_score():
    model = network.load()
    model.score_embeddings = lambda enrolled, test: -(enrolled.mean(0) - test).norm()
    return model
"""


@pytest.mark.parametrize("name", ["pairs", "own_score"])
def test_a_verifier_keeps_its_own_scoring(name, factory, hardened, voices, tmp_path):
    from asvadv.audit import audit

    (tmp_path / "scorers.py").write_text(SCORERS)
    sys.modules.pop("network", None)
    results = hardened(f"scorers.py:{name}")
    assert any("There is no model.pt" in warning for warning in results["warnings"])
    audit(tmp_path / "out", "out/data/test", task="asv", out="again", clean_only=True)
    ours, theirs = (
        set((tmp_path / each / "clean_scores.txt").read_text().splitlines())
        for each in ("out/after", "again")
    )
    assert (
        ours < theirs and json.loads((tmp_path / "out/hardened.json").read_text())["threshold"] < 0
    )


WINDOWS = """
import torch, network

def load():
    model = network.load()
    model.front_end.register_forward_hook(lambda *call: windows(call[2]).mean(1))
    return model

def windows(frames):
    return {}
"""


def test_a_failed_export_is_told_before_training_and_made_up_for(
    factory, hardened, tmp_path, capsys, wavs
):
    looped = "torch.stack([frames[:, n : n + 9] for n in range(frames.shape[1] - 8)], 1)"
    sys.modules.pop("network", None)
    (tmp_path / "looped.py").write_text(WINDOWS.format(looped))
    warnings = hardened("looped.py:load", progress=True)["warnings"]
    log = capsys.readouterr().err
    assert log.index("loop depends on the length") < log.index("epoch 1/")
    assert any("asvadv.load_model" in each for each in warnings)
    assert not (tmp_path / "out/model.pt").exists()
    (tmp_path / "unfolded.py").write_text(WINDOWS.format("frames.unfold(1, 9, 1).mT"))
    warnings = hardened("unfolded.py:load", progress=True)["warnings"]
    assert "epoch 1/" not in capsys.readouterr().err and "model.pt" not in "".join(warnings)
    exported = torch.jit.load(tmp_path / "out/model.pt")
    assert torch.allclose(exported(wavs), load_model(tmp_path / "out")(wavs), atol=1e-4)


def test_a_model_with_no_weights_is_refused(hardened, tmp_path):
    with pytest.raises(AsvadvError, match="no weights that can be trained"):
        hardened(lambda wavs: wavs[:, :8])
    assert not (tmp_path / "out/hardened.json").exists()


@pytest.mark.parametrize(
    "make",
    [
        lambda: SpeakerCNN(3, LogMel(), "mean"),
        lambda: XVector(channels=8, pooled_channels=8, dims=4),
        lambda: SpeakerResNet(channels=[4, 4, 8, 8], blocks=[1, 1, 1, 1], dims=4),
        lambda: CAMPlusPlus(layers=[1, 1, 1]),
        lambda: WeSpeakerResNet(blocks=[1, 1, 1, 1], channels=4),
        AASIST.light,
        ExcitationNet,
    ],
    ids=["cnn", "xvector", "resnet", "campplus", "wespeaker", "aasist", "excitation"],
)
def test_our_networks_export_for_any_length_and_batch(make, wavs, tmp_path):
    model = Floored(make(), 0.002).eval()
    assert export(model, wavs[0], tmp_path / "model.pt") is None
    found, wanted = torch.jit.load(tmp_path / "model.pt")(wavs), model(wavs)
    assert torch.allclose(found, wanted, atol=1e-3 * float(wanted.detach().abs().max()))


def test_a_trace_that_keeps_its_length_is_not_written(wavs, tmp_path):
    class Halving(nn.Module):
        def forward(self, wavs):
            return wavs[:, : int(wavs.shape[1]) // 2].abs().sum(1)

    assert "cannot be traced" in export(Halving(), wavs[0], tmp_path / "model.pt")
    assert not (tmp_path / "model.pt").exists()
