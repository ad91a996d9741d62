import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from asvadv import AsvadvError
from asvadv.defenses import GaussianFilter, MeanFilter, MedianFilter

SHAPES = st.lists(st.integers(1, 9), min_size=1, max_size=3)
FILTERS = [MedianFilter(3), MedianFilter([2, 3]), MeanFilter(4), GaussianFilter(1.0)]


def assert_like_scipy(module, function, shape, setting):
    inputs = torch.randn(2, *shape, dtype=torch.float64).round(decimals=1)  # with ties
    expected = np.stack([function(example.numpy(), setting) for example in inputs])
    np.testing.assert_allclose(module(setting)(inputs), expected, atol=1e-12)
    tracked = module(setting)(inputs.requires_grad_())
    np.testing.assert_allclose(tracked.detach(), expected, atol=1e-12)


@given(SHAPES, st.data())
def test_median_and_mean_equal_scipy(shape, data):
    sizes = [data.draw(st.integers(1, min(5, 2 * n))) for n in shape]
    assert_like_scipy(MedianFilter, ndimage.median_filter, shape, sizes)
    assert_like_scipy(MeanFilter, ndimage.uniform_filter, shape, sizes)


@given(SHAPES, st.data())
def test_gaussian_equals_scipy_even_past_both_edges(shape, data):
    sigmas = [data.draw(st.sampled_from([0, 0.1, 0.5, 1.0, 2.3])) for _ in shape]
    assert_like_scipy(GaussianFilter, ndimage.gaussian_filter, shape, sigmas)


@pytest.mark.parametrize("size", [3, 9])
def test_the_papers_input_size(size):
    assert_like_scipy(MedianFilter, ndimage.median_filter, (600 // size, 257), size)


@pytest.mark.parametrize("module", FILTERS)
def test_gradients_are_exact(module):
    inputs = torch.randn(2, 5, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(module, inputs)


@pytest.mark.parametrize("module", FILTERS)
def test_padding_changes_nothing(module):
    inputs = torch.randn(2, 10, 4)
    padded = module(inputs, torch.tensor([1.0, 0.3]))
    torch.testing.assert_close(padded[1, :3], module(inputs[1:, :3])[0])
    torch.testing.assert_close(padded[0], module(inputs)[0])


def test_bad_settings_are_named():
    with pytest.raises(AsvadvError, match="size must be whole"):
        MedianFilter(0)
    with pytest.raises(AsvadvError, match="sigma"):
        GaussianFilter(-1)
    with pytest.raises(AsvadvError, match=r"shape \(1, 4\)"):
        MeanFilter([3, 3])(torch.zeros(1, 4))
