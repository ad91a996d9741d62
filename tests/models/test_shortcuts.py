"""The tuned models against plain ones."""

import importlib.util

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from asvadv import models
from asvadv.attacks.freeze import frozen
from asvadv.models.first_conv import same_conv

SIDES, STRIDES = st.integers(1, 13), st.sampled_from([1, 2])


@given(SIDES, SIDES, st.sampled_from([1, 3, 7]), STRIDES, STRIDES)
def test_the_hand_written_backward_pass_of_the_first_convolution(rows, columns, size, down, across):
    torch.manual_seed(0)
    picture = torch.randn(2, 1, rows, columns, dtype=torch.float64, requires_grad=True)
    weight, bias = torch.randn(3, 1, size, size).double(), torch.randn(3).double()
    ours = same_conv(picture, weight, bias, (down, across))
    assert "OneChannel" in ours.grad_fn.name()
    torch.testing.assert_close(ours, F.conv2d(picture, weight, bias, (down, across), size // 2))
    assert torch.autograd.gradcheck(
        lambda x: same_conv(x, weight, bias, (down, across)), picture, fast_mode=True
    )


def test_the_gate_of_half_precision_is_the_plain_one():
    block, hidden = models.SENet().blocks[1].eval(), torch.randn(2, 16, 9, 7)
    by_rows = block._gated_by_rows(block.residual(hidden), block.shortcut(hidden))
    torch.testing.assert_close(by_rows, block(hidden))


@pytest.mark.parametrize(
    ("name", "make", "shape"),
    [
        ("SpeakerCNN", lambda: models.SpeakerCNN(5), (2, 8000)),
        ("SENet34", lambda: models.SENet(depth=34), (2, 70, 45)),
        ("VGG", lambda: models.VGG(width=4, hidden=8, batch_norm=True), (2, 70, 45)),
        ("SpeakerResNet", models.SpeakerResNet, (2, 8000)),
    ],
)
def test_outputs_and_gradients_are_those_of_stock_pytorch(repo, name, make, shape):
    spec = importlib.util.spec_from_file_location("m", repo / "tools/benchmarks/stock_models.py")
    stock_models = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(stock_models)
    ours, inputs = make(), torch.randn(shape)
    ours(inputs)  # BatchNorm's statistics leave their defaults
    found = []
    for model in ours, getattr(stock_models, name)(ours):
        with frozen(model.double()):
            leaf = inputs.double().requires_grad_()
            outputs = model(leaf)
            found.append((outputs, *torch.autograd.grad(outputs[:, 0].sum(), leaf)))
    torch.testing.assert_close(*found)
