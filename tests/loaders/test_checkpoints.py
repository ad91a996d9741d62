"""AASIST, CAM++ and WeSpeaker's folders."""

import json
from fractions import Fraction

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torchaudio.compliance import kaldi

from asvadv import AsvadvError, load_model
from asvadv.data import read_audio
from asvadv.features import KaldiFbank
from asvadv.loaders.base import load
from asvadv.models import AASIST, CAMPlusPlus, WeSpeakerResNet

CONFIG = """model: {model}
model_args: {{feat_dim: 40, embed_dim: 6, pooling_func: TSTP}}
gpus: !!python/tuple [0, 1]
dataset_args:
  resample_rate: 16000
  fbank_args: {{num_mel_bins: 40, frame_shift: 12, frame_length: 20, dither: 1.0}}
"""


def test_aasist_gives_the_authors_logits(real_data):
    model = load_model(f"aasist={real_data}/models/aasist")
    for line in (real_data / "models/aasist/expected.tsv").read_text().splitlines()[1:3]:
        key, *logits, _ = line.split()
        wavs = read_audio(real_data / f"ASVspoof2019/LA/ASVspoof2019_LA_dev/flac/{key}.flac")
        found = model(torch.from_numpy(wavs)[None])[0].tolist()
        assert found == pytest.approx(list(map(float, logits)), abs=1e-3)


def test_campplus_gives_the_reference_embeddings(real_data):
    """They come from a copy of the network that adds a last ReLU, which 3D-Speaker's has not."""
    source = f"campplus={real_data}/models/campplus/campplus_cn_en_common.pt"
    model, copy = load_model(source), load_model(f"{source},last_relu=true")
    expected = json.loads((real_data / "models/campplus/expected.json").read_text())
    for name in list(expected)[:2]:
        found = model(wavs := torch.from_numpy(read_audio(real_data / name))[None])[0]
        assert copy(wavs)[0].tolist() == pytest.approx(expected[name], abs=1e-3)
        assert found.relu().tolist() == pytest.approx(expected[name], abs=1e-3) and found.min() < 0


def same_weights(model, state):
    return all(torch.equal(values, state[key]) for key, values in model.state_dict().items())


def test_aasist_light_is_told_from_its_weights_in_any_wrapping(tmp_path):
    state = AASIST.light().state_dict()
    prefixed = {f"module.{key}": values for key, values in state.items()}
    for saved in state, prefixed, {"state_dict": prefixed, "epoch": 3}, {"model": state}:
        torch.save(saved, tmp_path / "best.pth")
        loaded = load(tmp_path, "cm")
        assert loaded.description == "AASIST-L (best.pth)" and same_weights(loaded.model, state)
        assert (loaded.model.pool_S.share, loaded.model.pool_hT2.share) == (0.4, 0.7)
    pytest.importorskip("safetensors.torch").save_file(state, tmp_path / "best.safetensors")
    assert same_weights(load_model(tmp_path / "best.safetensors"), state)
    with pytest.raises(AsvadvError, match=r"name the file.*best\.pth, best\.safetensors"):
        load_model(f"aasist={tmp_path}")


def test_wrong_files_and_tasks_are_refused_in_one_line(tmp_path):
    path, state = tmp_path / "model.pt", AASIST([2] * 6, 4).state_dict()
    for saved, loader, task, cause in [
        (state, "aasist", "asv", "is a countermeasure, for --task cm, not asv"),
        (state, "campplus", "asv", r"holds no CAM\+\+"),
        (state | {"LL.weight": torch.ones(1)}, "aasist", "cm", "it also has LL.weight"),
        (state | {"master1": torch.ones(1)}, "aasist", "cm", "other shapes for master1"),
        ({"pos_S": torch.ones(1)}, "aasist", "cm", "it lacks encoder.0.0.conv1.weight"),
        ([1], "aasist", "cm", "holds a list"),
        ({"a": Fraction(1)}, "aasist", "cm", "more than weights"),
        (b"version https://git-lfs.github.com/spec/v1", "aasist", "cm", "git lfs pull"),
        (b"", "campplus", "asv", "cannot be loaded"),
        (state, "wespeaker", "asv", r"has no config\.yaml"),
    ]:
        path.write_bytes(saved) if isinstance(saved, bytes) else torch.save(saved, path)
        with pytest.raises(AsvadvError, match=cause) as caught:
            load(f"{loader}={path}", task)
        assert "\n" not in str(caught.value)
    torch.save(nn.Linear(1, 1).state_dict(), path)
    with pytest.raises(AsvadvError, match=r"model\.py:load.*aasist=, campplus="):
        load_model(path)


def published(folder, model, kind):
    model(torch.randn(4, 3000) / 9)  # so that the BatchNorms do something
    state = model.eval().state_dict()
    torch.save(state | {"projection.weight": torch.ones(9, 6)}, folder / "avg_model.pt")
    (folder / "config.yaml").write_text(CONFIG.format(model=kind))
    return state


def their_fbank(wavs):
    sizes = {"num_mel_bins": 40, "frame_shift": 12, "frame_length": 20}
    features = kaldi.fbank(wavs * 32768, window_type="hamming", **sizes)
    return (features - features.mean(0)).T[None]


def plain_resnet(state, features, bottleneck):
    """WeSpeaker's network in plain calls, for two blocks in each stage."""

    def norm(name, x):
        parts = ("running_mean", "running_var", "weight", "bias")
        return F.batch_norm(x, *(state.get(f"{name}.{part}") for part in parts))

    def layer(conv, bn, x, stride=1):
        weight = state[f"{conv}.weight"]
        return norm(bn, F.conv2d(x, weight, None, stride, weight.shape[2] // 2))

    x = layer("conv1", "bn1", features[:, None]).relu()
    for name in (f"layer{stage}.{block}" for stage in (1, 2, 3, 4) for block in (0, 1)):
        stride, y = 2 if name[-1] == "0" and name != "layer1.0" else 1, x
        for n, step in enumerate((1, stride, 1) if bottleneck else (stride, 1), 1):
            y = layer(f"{name}.conv{n}", f"{name}.bn{n}", y.relu(), step)
        if x.shape != y.shape:
            x = layer(f"{name}.shortcut.0", f"{name}.shortcut.1", x, stride)
        x = (x + y).relu()
    pooled = torch.cat([x.mean(3).flatten(1), (x.var(3) + 1e-7).sqrt().flatten(1)], 1)
    x = F.linear(pooled, state["seg_1.weight"], state["seg_1.bias"])
    if "seg_2.weight" in state:
        return F.linear(norm("seg_bn_1", x.relu()), state["seg_2.weight"], state["seg_2.bias"])
    return x


@pytest.mark.parametrize("deep", [False, True])
def test_a_wespeaker_resnet_with_its_own_fbank(tmp_path, wavs, deep):
    model = WeSpeakerResNet([2] * 4, deep, 2, 6, two_layers=deep, front_end=KaldiFbank(40))
    expected = plain_resnet(published(tmp_path, model, "ResNet18"), their_fbank(wavs), deep)
    torch.testing.assert_close(load_model(tmp_path)(wavs), expected, atol=1e-4, rtol=1e-4)


def test_wespeakers_campplus_and_what_is_refused(tmp_path, wavs):
    model = CAMPlusPlus(6, [1, 2, 1], 8, 4, 8, variance_offset=1e-7, front_end=KaldiFbank(40))
    published(tmp_path, model, "CAMPPlus")
    found = load_model(f"wespeaker={tmp_path}/avg_model.pt")(wavs)
    torch.testing.assert_close(found, model.embed(their_fbank(wavs)), atol=1e-4, rtol=1e-4)
    with pytest.raises(AsvadvError, match="wespeaker=DIR"):
        load_model(f"campplus={tmp_path}")
    with pytest.raises(AsvadvError, match="takes 16000 Hz"):
        load_model(tmp_path, sample_rate=8000)
    for config, cause in [
        (CONFIG.format(model="ECAPA_TDNN_c512"), "is ECAPA_TDNN_c512.*onnx=FILE"),
        (CONFIG.format(model="CAMPPlus") + "  frontend: s3prl\n", "its frontend is s3prl"),
        ("model: [", "is not YAML"),
        ("", "names no 'model'"),
    ]:
        (tmp_path / "config.yaml").write_text(config)
        with pytest.raises(AsvadvError, match=cause):
            load_model(tmp_path)
