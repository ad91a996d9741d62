import pytest
import torch
from torch import nn

from asvadv import AsvadvError
from asvadv.models import VGG, SENet
from asvadv.models.folding import NormalizedConv2d

# Wu 2020, Table 1.
TABLE_1 = [
    *((64, 600, 257), (64, 300, 128), (128, 300, 128), (128, 150, 64)),
    *((256, 150, 64), (256, 150, 64), (256, 75, 32)),
    *((512, 75, 32), (512, 75, 32), (512, 37, 16)),
    *((512, 37, 16), (512, 37, 16), (512, 18, 8)),
    *((512, 7, 7), (25088,), (4096,), (4096,), (2,)),
]
LISTED = (nn.Conv2d, nn.MaxPool2d, nn.AdaptiveAvgPool2d, nn.Flatten, nn.Linear)


def size(model):
    return sum(weights.numel() for weights in model.parameters())


@pytest.mark.parametrize("batch_norm", [False, True])
def test_vgg_is_table_1_shape_for_shape(batch_norm):
    with torch.device("meta"):
        model, shapes = VGG(batch_norm=batch_norm), []
        for layer in model.modules():
            if isinstance(layer, LISTED):
                layer.register_forward_hook(lambda _, __, out: shapes.append(tuple(out.shape[1:])))
        model(torch.zeros(2, 600, 257))
    assert shapes == TABLE_1
    assert batch_norm or size(model) == 128_773_378


def test_senet_sizes():
    assert [size(SENet(depth=depth)) for depth in (12, 34)] == [478_546, 1_343_762]


@pytest.mark.parametrize("make", [SENet, lambda: VGG(width=2, hidden=8, batch_norm=True)])
def test_takes_863_bins_and_scores_an_utterance_alike_in_any_batch(make):
    model, spectra = make(), 20 * torch.randn(3, 40, 863) - 40
    model(spectra)  # gives BatchNorm statistics
    torch.testing.assert_close(
        model.eval()(spectra)[1:2], model(spectra[1:2]), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("kernel", [1, 3])
def test_folded_batch_norm_equals_the_plain_one(kernel):
    layer, pictures = NormalizedConv2d(3, 4, kernel, stride=2), 3 + torch.randn(2, 3, 9, 9)
    nn.init.normal_(layer.norm.weight), nn.init.normal_(layer.norm.bias)
    layer(pictures)
    torch.testing.assert_close(layer.eval()(pictures), layer.norm(layer.conv(pictures)))


def test_wrong_shapes_are_named():
    with pytest.raises(AsvadvError, match="at least 32"):
        VGG(width=2, hidden=8)(torch.zeros(1, 31, 257))
    with pytest.raises(AsvadvError, match=r"\(batch, frames, bins\)"):
        SENet()(torch.zeros(1, 16000))
