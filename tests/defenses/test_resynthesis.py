import h5py
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchaudio
from speechbrain.lobes.models.HifiGAN import HifiganGenerator, mel_spectrogram

from asvadv import AsvadvError
from asvadv.defenses import GriffinLim, HifiGan, ParallelWaveGAN, StraightThrough
from asvadv.models.parallel_wavegan import WaveDiscriminator, WaveGenerator

TINY = {"layers": 2, "stacks": 1, "residual_channels": 4, "gate_channels": 8, "skip_channels": 4}
CONFIG = """\
sampling_rate: 22050
fft_size: 1024
hop_size: 256
win_length: null
window: hann
num_mels: 80
fmin: 80
fmax: 7600
batch_size: 6
lambda_adv: !!python/object/apply:os.getcwd []
generator_params:
  in_channels: 1
  out_channels: 1
  kernel_size: 3
  layers: 2
  stacks: 1
  residual_channels: 4
  gate_channels: 8
  skip_channels: 4
  aux_channels: 80
  aux_context_window: 2
  dropout: 0.0
  use_weight_norm: true
  upsample_net: ConvInUpsampleNetwork
  upsample_params:
    upsample_scales: [4, 4, 4, 4]
"""
HIFIGAN = {
    "in_channels": 80,
    "out_channels": 1,
    "resblock_type": "1",
    "resblock_dilation_sizes": [[1, 3, 5]],
    "resblock_kernel_sizes": [3],
    "upsample_kernel_sizes": [32, 32],
    "upsample_initial_channel": 8,
    "upsample_factors": [16, 16],
}


def magnitudes(wavs):
    return torchaudio.transforms.Spectrogram(800, hop_length=200, power=1)(wavs)


def test_griffin_lim_converges_as_torchaudios_does(wavs):
    def error(rebuilt):
        return ((magnitudes(rebuilt) - magnitudes(wavs)).norm() / magnitudes(wavs).norm()).item()

    theirs = torchaudio.transforms.GriffinLim(800, 50, hop_length=200, power=1, momentum=0)
    few, many = (error(GriffinLim(iterations=n, power=1)(wavs)) for n in (1, 50))
    assert many < few / 2 and many == pytest.approx(error(theirs(magnitudes(wavs))), abs=0.05)
    through_mels = GriffinLim(n_mels=80, iterations=50)(wavs)
    assert error(through_mels) > many
    torch.testing.assert_close(
        through_mels.norm(), wavs.norm(), rtol=1e-3, atol=0
    )  # cut to 16 bits


def test_griffin_lims_gradient_steers_its_output_where_the_identity_does_not(wavs):
    transform = GriffinLim(iterations=4, power=1)

    def treble(sound):
        return (magnitudes(sound)[:, 200:] + 1e-6).log().mean()

    def gain(differentiable):
        leaf = wavs.clone().requires_grad_()
        [gradient] = torch.autograd.grad(treble(differentiable(leaf)), leaf)
        return treble(transform(wavs - 2e-5 * gradient.sign())) - treble(transform(wavs))

    assert gain(transform) < -0.1 < gain(StraightThrough(transform))


@pytest.mark.parametrize("make", [lambda: GriffinLim(80, 2), lambda: ParallelWaveGAN(TINY)])
def test_padding_stays_silent_and_silence_has_finite_gradients(wavs, make):
    transform, batch = make(), torch.cat([wavs, 0 * wavs]).requires_grad_()
    torch.manual_seed(1)
    rebuilt = transform(batch, torch.tensor([0.5, 1.0]))
    torch.manual_seed(1)
    torch.testing.assert_close(rebuilt[0, :8000], transform(wavs[:, :8000])[0])
    [gradient] = torch.autograd.grad(rebuilt.square().sum(), batch)
    assert gradient.isfinite().all() and gradient[0, :8000].any()
    assert not rebuilt[0, 8000:].any() and not gradient[0, 8000:].any()


def test_a_long_recording_gets_the_same_gradient_from_less_memory():
    vocoder, wavs = ParallelWaveGAN(TINY), (0.1 * torch.randn(1, 110_000)).requires_grad_()
    gradients = []
    for recomputing in False, True:
        torch.manual_seed(0)
        gradients += torch.autograd.grad(vocoder.train(not recomputing)(wavs).square().sum(), wavs)
    torch.testing.assert_close(*gradients)


def test_the_networks_have_the_public_sizes():
    sizes = [
        sum(map(torch.numel, net.parameters())) for net in (WaveGenerator(), WaveDiscriminator())
    ]
    assert sizes == [1_346_044, 99_842]


def public_weights():
    """Random weights under the names and shapes of a public checkpoint."""
    shapes = {"first_conv": (4, 1, 1), "upsample_net.conv_in": (80, 80, 5)}
    shapes |= {f"upsample_net.upsample.up_layers.{n}": (1, 1, 1, 9) for n in (1, 3, 5, 7)}
    for n in range(2):
        layer = {"conv": (8, 4, 3), "conv1x1_aux": (8, 80, 1)}
        layer |= {"conv1x1_out": (4, 4, 1), "conv1x1_skip": (4, 4, 1)}
        shapes |= {f"conv_layers.{n}.{name}": shape for name, shape in layer.items()}
    shapes |= {"last_conv_layers.1": (4, 4, 1), "last_conv_layers.3": (1, 4, 1)}
    weights = {}
    for name, shape in shapes.items():
        weights[f"{name}.weight_v"] = torch.randn(shape)
        weights[f"{name}.weight_g"] = 0.5 + torch.rand(shape[0], *[1] * (len(shape) - 1))
        if "upsample" not in name and "aux" not in name:
            weights[f"{name}.bias"] = 0.3 * torch.rand(shape[0])
    return weights


def as_published(weights, mels, noise):
    """The generator, in plain convolutions on the checkpoint's own tensors."""

    def conv(name, inputs, **options):
        direction = weights[f"{name}.weight_v"]
        unit = F.normalize(direction.flatten(1)).view_as(direction)
        function = F.conv1d if direction.ndim == 3 else F.conv2d
        kernel = weights[f"{name}.weight_g"] * unit
        return function(inputs, kernel, weights.get(f"{name}.bias"), **options)

    condition = conv("upsample_net.conv_in", mels)[:, None]
    for n in 1, 3, 5, 7:
        repeated = condition.repeat_interleave(4, dim=3)
        condition = conv(f"upsample_net.upsample.up_layers.{n}", repeated, padding=(0, 4))
    hidden, skips = conv("first_conv", noise), 0
    for n in range(2):
        both = conv(f"conv_layers.{n}.conv", hidden, padding=2**n, dilation=2**n)
        both = both + conv(f"conv_layers.{n}.conv1x1_aux", condition[:, 0])
        gated = both[:, :4].tanh() * both[:, 4:].sigmoid()
        skips = skips + conv(f"conv_layers.{n}.conv1x1_skip", gated)
        hidden = (hidden + conv(f"conv_layers.{n}.conv1x1_out", gated)) / 2**0.5
    return conv("last_conv_layers.3", conv("last_conv_layers.1", (skips / 2**0.5).relu()).relu())


@pytest.fixture
def public(tmp_path):
    weights = public_weights()
    (tmp_path / "config.yml").write_text(CONFIG)
    for steps, generator in (9000, public_weights()), (10000, weights):
        content = {"model": {"generator": generator, "discriminator": {}}, "steps": steps}
        torch.save(content, tmp_path / f"checkpoint-{steps}steps.pkl")
    with h5py.File(tmp_path / "stats.h5", "w") as file:
        file["mean"], file["scale"] = np.full(80, -3.0), np.full(80, 0.5)
    return tmp_path, weights


def test_a_public_checkpoint_loads_and_survives_saving(public, wavs):
    folder, weights = public
    vocoder = ParallelWaveGAN.load(folder)
    mels, noise = torch.randn(2, 80, 7), torch.randn(2, 1, 3 * 256)
    expected = as_published(weights, mels, noise)
    assert expected.std() > 1e-3
    vocoder.save(folder / "again")
    for loaded in vocoder, ParallelWaveGAN.load(folder / "again/checkpoint-0steps.pkl"):
        torch.testing.assert_close(loaded.generator(mels, noise), expected, atol=1e-4, rtol=1e-4)
        assert (loaded.mean[0], loaded.scale[0], loaded.sample_rate) == (-3, 0.5, 22050)
        assert loaded(wavs).shape == wavs.shape
    saved = torch.load(folder / "again/checkpoint-0steps.pkl")["model"]["generator"]
    assert saved.keys() == weights.keys()


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda f: (f / "stats.h5").unlink(), "has no stats.h5"),
        (lambda f: (f / "stats.h5").write_text("x"), r"stats\.h5: holds no mean"),
        (lambda f: (f / "config.yml").write_text(CONFIG.replace("layers: 2", "layers: 3")), "fit"),
        (lambda f: (f / "config.yml").write_text(CONFIG + "generator_type: MelGAN"), "a MelGAN"),
        (lambda f: torch.save({"model": print}, f / "checkpoint-10000steps.pkl"), "loads safely"),
    ],
)
def test_a_faulty_checkpoint_is_named(public, damage, cause):
    damage(public[0])
    with pytest.raises(AsvadvError, match=cause):
        ParallelWaveGAN.load(public[0])


def test_a_speechbrain_hifigan_loads_from_a_folder_and_has_gradients(tmp_path, wavs):
    generator = HifiganGenerator(**HIFIGAN)
    torch.save(generator.state_dict(), tmp_path / "generator.ckpt")
    (tmp_path / "hyperparams.yaml").write_text(
        f"generator: !new:speechbrain.lobes.models.HifiGAN.HifiganGenerator {HIFIGAN}\n"
        "modules:\n  generator: !ref <generator>\n"
        "pretrainer: !new:speechbrain.utils.parameter_transfer.Pretrainer\n"
        "  loadables:\n    generator: !ref <generator>\n"
    )
    vocoder = HifiGan.load(str(tmp_path), sample_rate=16000)
    mels = mel_spectrogram(
        16000, 256, 1024, 1024, 80, 0, 8000, 1, False, "slaney", "slaney", True, wavs
    )
    rebuilt = vocoder(wavs.requires_grad_())
    torch.testing.assert_close(rebuilt, generator(mels)[:, 0, :16000], atol=1e-4, rtol=1e-3)
    assert torch.autograd.grad(rebuilt.sum(), wavs)[0].any()
    with pytest.raises(AsvadvError, match="256 samples a frame"):
        HifiGan(generator, 16000, hop_samples=200)(wavs)
    with pytest.raises(AsvadvError, match="neither a folder nor a hub id"):
        HifiGan.load(str(tmp_path / "absent"), 16000)
