import json

import pytest
import torch
from speechbrain.lobes.models.HifiGAN import HifiganGenerator

from asvadv import AsvadvError
from asvadv.defenses import GriffinLim, HifiGan

SIZES = {"resblock_dilation_sizes": [[1, 3]], "resblock_kernel_sizes": [3]}
SIZES |= {"upsample_kernel_sizes": [16, 16], "upsample_initial_channel": 8}
CONFIG = {"resblock": "2", "upsample_rates": [8, 8], "num_mels": 20, "sampling_rate": 8000, **SIZES}
CONFIG |= {"n_fft": 256, "hop_size": 64, "win_size": 200, "fmin": 0, "fmax": None}


@pytest.fixture
def folder(tmp_path):
    """As the authors' training leaves it, with random weights."""
    (tmp_path / "config.json").write_text(json.dumps(CONFIG))
    for step in 1000, 2000:
        generator = HifiganGenerator(20, 1, "2", upsample_factors=[8, 8], **SIZES)
        generator.remove_weight_norm()
        state = {key.replace(".conv.", "."): v for key, v in generator.state_dict().items()}
        torch.save({"generator": state}, tmp_path / f"g_{step:08d}")
        torch.save({"mpd": {}}, tmp_path / f"do_{step:08d}")
    return tmp_path


def test_the_published_generator_gives_its_authors_output(real_data):
    vocoder = HifiGan.load(str(real_data / "models/hifigan"), sample_rate=16000)
    expected = torch.tensor(json.loads((real_data / "models/hifigan/expected.json").read_text()))
    mels = (torch.arange(320.0).reshape(1, 80, 4) * 0.37).sin() * 2 - 5
    torch.testing.assert_close(vocoder.generator(mels).flatten(), expected, atol=1e-5, rtol=0)
    assert vocoder.sample_rate == 22050


def test_a_folder_gives_its_newest_generator_and_its_own_mel_settings(folder, wavs):
    newest, older = HifiGan.load(str(folder)), HifiGan.load(str(folder / "g_00001000"))
    assert torch.equal(newest(wavs), HifiGan.load(str(folder / "g_00002000"))(wavs))
    assert not torch.equal(newest(wavs), older(wavs))
    assert (newest.sample_rate, newest.mels.hop_samples) == (8000, 64)


@pytest.mark.parametrize(
    "name, text, cause",
    [
        ("config.json", "{\n,", r"config\.json:2: not JSON"),
        ("config.json", "{}", r"config\.json: has no 'num_mels'"),
        ("config.json", "[]", "describes no HiFi-GAN"),
        ("config.json", json.dumps(CONFIG | {"num_mels": 80}), "other shapes for conv_pre"),
        ("g_00002000", "version https://git-lfs", "Git LFS pointer"),
        ("generator_v1", "", "name the generator's file"),
    ],
)
def test_a_fault_is_named(folder, name, text, cause):
    (folder / name).write_text(text)
    with pytest.raises(AsvadvError, match=cause):
        HifiGan.load(str(folder))


def test_resynthesis_is_cut_as_numpy_casts_to_16_bits_and_keeps_its_gradient(wavs):
    found = []
    for pcm16 in False, True:
        torch.manual_seed(0)
        rebuilt = GriffinLim(iterations=2, pcm16=pcm16)(wavs.requires_grad_())
        found.append(((32768 * rebuilt).detach().numpy(), torch.autograd.grad(rebuilt.sum(), wavs)))
    (floats, gradient), (cut, same_gradient) = found
    assert (floats.astype("int16") == cut).all() and (floats != cut).any()
    torch.testing.assert_close(gradient, same_gradient)
