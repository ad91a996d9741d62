import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from asvadv.metrics import paired_difference_interval, wilson_interval


@given(st.integers(0, 500), st.integers(0, 500))
def test_wilson_equals_scipys(hits, misses):
    total = max(1, hits + misses)
    expected = binomtest(hits, total).proportion_ci(method="wilson")
    assert wilson_interval(hits, total) == pytest.approx(tuple(expected), abs=1e-12)


def test_the_paired_interval_covers_the_true_difference_95_times_in_100():
    cases = np.random.default_rng(0).choice(4, size=(2000, 80), p=[0.45, 0.15, 0.05, 0.35])
    intervals = [paired_difference_interval(np.isin(c, [0, 1]), np.isin(c, [0, 2])) for c in cases]
    assert np.mean([low <= 0.1 <= high for low, high in intervals]) == pytest.approx(
        0.95, abs=0.015
    )
