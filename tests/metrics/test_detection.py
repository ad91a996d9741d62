import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import mannwhitneyu, norm

from asvadv import AsvadvError, metrics
from asvadv.metrics import AsvRates

SCORES = st.lists(st.integers(-5, 5), min_size=1, max_size=20).map(np.array)  # full of ties
ASV = AsvRates(0.03, 0.02, 0.7)


def rates_at_every_threshold(good, *bad):
    for threshold in np.arange(-5.5, 6):
        yield (good < threshold).mean(), *((scores > threshold).mean() for scores in bad)


@given(SCORES, SCORES)
def test_det_curve_rejects_one_trial_at_a_time_and_tied_positives_first(good, bad):
    trials = sorted([(score, 0) for score in good] + [(score, 1) for score in bad])
    curve = metrics.det_curve(good, bad)
    for count in range(len(trials) + 1):
        assert curve.miss[count] == sum(not kind for _, kind in trials[:count]) / len(good)
        assert curve.false_accept[count] == sum(kind for _, kind in trials[count:]) / len(bad)
    assert curve.thresholds.tolist() == [trials[0][0] - 0.001, *(score for score, _ in trials)]


@given(SCORES, SCORES, st.floats(0.01, 0.99))
def test_min_dcf_is_the_best_threshold_and_act_dcf_no_better(good, bad, p):
    costs = [p * miss + 3 * (1 - p) * fa for miss, fa in rates_at_every_threshold(good, bad)]
    best = metrics.min_dcf(good, bad, p_target=p, false_accept_cost=3)
    assert best == pytest.approx(min(costs) / min(p, 3 * (1 - p)))
    assert metrics.act_dcf(good, bad, p_target=p, false_accept_cost=3) >= best - 1e-12


@given(SCORES, SCORES, SCORES)
def test_a_dcf_is_the_best_threshold(target, nontarget, spoof):
    rates = np.array(list(rates_at_every_threshold(target, nontarget, spoof)))
    expected = (rates @ [0.9405, 0.095, 0.5]).min() / 0.595
    assert metrics.a_dcf(target, nontarget, spoof) == pytest.approx(expected)


@given(SCORES, SCORES)
def test_roc_counts_scores_on_the_threshold_and_auc_is_mann_whitney(good, bad):
    false, true, thresholds = metrics.roc_curve(good, bad)
    assert len(thresholds) == len({*good, *bad}) + 1
    np.testing.assert_allclose(true, (good >= thresholds[:, None]).mean(1), atol=1e-12)
    np.testing.assert_allclose(false, (bad >= thresholds[:, None]).mean(1), atol=1e-12)
    wins = mannwhitneyu(good, bad, method="asymptotic").statistic
    assert metrics.auc(good, bad) == pytest.approx(wins / len(good) / len(bad))


def test_gaussian_scores_give_the_closed_form_eer():
    quantiles = norm.ppf((np.arange(20000) + 0.5) / 20000)
    rate, threshold = metrics.eer(quantiles + 1, quantiles - 1)
    assert rate == pytest.approx(norm.cdf(-1), abs=1e-4) and abs(threshold) < 1e-3


def test_cllr_does_not_overflow():
    assert metrics.cllr([-800.0], [-800.0]) == pytest.approx(400 / math.log(2))


def test_memory_grows_with_the_trials_and_not_their_square():
    scores = np.random.default_rng(0).normal(size=(2, 100_000))
    tracemalloc.start()
    metrics.eer(*scores), metrics.min_dcf(*scores, p_target=0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * scores.nbytes


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: metrics.eer([1, np.nan], [0]), "1 positive score.* NaN"),
        (lambda: metrics.eer([1], [-np.inf]), "1 negative score.* infinite"),
        (lambda: metrics.cllr([], [0]), "no positive scores"),
        (lambda: metrics.min_dcf([1], [0], p_target=1.5), "priors"),
        (lambda: metrics.min_dcf([1], [0], p_target=0), "costs nothing"),
        (lambda: metrics.min_tdcf([1, 1], [0, 0], ASV), "decisions"),
        (lambda: metrics.min_tdcf([1, 2], [0], AsvRates(1, 1, 1)), "opposite sign"),
        (lambda: metrics.min_tdcf([1, 2], [0], AsvRates(2.4, 2.4, 76)), "fractions"),
        (lambda: metrics.min_tdcf([1, 2], [0], AsvRates(0, 0, 0), legacy=True), "undefined"),
        (lambda: metrics.min_tdcf([1, 2], [0], ASV, priors=(0.9, 0.2, 0.1)), "sum to 1"),
    ],
)
def test_refusals_name_the_cause(call, cause):
    with pytest.raises(AsvadvError, match=cause):
        call()
