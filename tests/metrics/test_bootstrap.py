"""The bootstrap over speakers, against literal resampling, SciPy and simulated truths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from asvadv.metrics import auc, bootstrap, det_curve, eer, intervals, wilson_interval
from asvadv.metrics.bootstrap import UNKNOWN, SpeakerDraws


def trials(seed, speakers, size, digits=9, spread=0.7):
    """Target and then impostor scores, in which each speaker has an offset; and both sides."""
    random = np.random.default_rng(seed)
    offsets, tested = random.normal(0, spread, speakers), random.integers(speakers, size=2 * size)
    tested[:speakers] = np.arange(speakers)
    enrolled = tested.copy()
    enrolled[size:] = (tested[size:] + random.integers(1, speakers, size)) % speakers
    scores = random.normal(size=2 * size) + (offsets[tested] + offsets[enrolled]) / 2
    return (scores[:size] + 2).round(digits), scores[size:].round(digits), tested, enrolled


def repeated(draws, good, bad, tested, enrolled):
    """Each draw's scores, with every trial written out as often as it counts."""
    for counts in draws.counts.T.astype(int):
        copies = counts[tested] * np.where(tested == enrolled, 1, counts[enrolled])
        yield np.repeat(good, copies[: len(good)]), np.repeat(bad, copies[len(good) :])


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 99), st.sampled_from([2, 5, 40]), st.integers(40, 900), st.integers(0, 3))
def test_each_draw_equals_the_trials_written_out(seed, speakers, size, digits):
    good, bad, *sides = trials(seed, speakers, size, digits)
    draws = SpeakerDraws.of_codes(*sides).draws(np.s_[:80])
    samples = list(repeated(draws, good, bad, *sides))
    usable = [pair for pair in samples if all(map(len, pair))]
    assert bootstrap.drawn_aucs(good, bad, draws) == pytest.approx([auc(*p) for p in usable])
    for found, pair in zip(bootstrap.drawn_eers(good, bad, draws), usable, strict=True):
        miss, false_accept, _ = det_curve(*pair)
        gap = abs(miss - false_accept)  # of two points that are equally close, rounding picks one
        assert np.isclose(found, (miss + false_accept)[gap < gap.min() + 1e-12] / 2).any()
    everything = [np.sort(np.concatenate(pair)) for pair in samples]
    values = np.concatenate([good, bad])
    lower, upper = bootstrap.drawn_medians(values, draws)
    assert (lower + upper) / 2 == pytest.approx(list(map(np.median, everything)))
    assert bootstrap.drawn_means(values, draws) == pytest.approx(list(map(np.mean, everything)))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_auc_of_many_trials_is_close_to_the_trials_written_out(sign):
    good, bad, *sides = trials(0, 30, 1500)
    draws = SpeakerDraws.of_codes(*sides).draws(np.s_[:200])
    exact = [auc(*pair) for pair in repeated(draws, sign * good, sign * bad, *sides)]
    found = bootstrap.drawn_aucs(sign * good, sign * bad, draws)
    assert np.percentile(found, [2.5, 97.5]) == pytest.approx(
        np.percentile(exact, [2.5, 97.5]), abs=0.3 * np.std(exact)
    )


@pytest.mark.parametrize("speakers", [30, 1500])
def test_a_share_and_a_difference_equal_scipys_bootstrap(speakers):
    random = np.random.default_rng(1)
    first, second = (random.random((speakers, 20)) < random.beta(1, 1, (speakers, 1)) for _ in "ab")
    draws = SpeakerDraws.of_names([f"s{n}" for n in range(speakers) for _ in range(20)])
    shares = intervals.share_interval(first.ravel(), draws)
    gains = intervals.difference_interval(first.ravel(), second.ravel(), draws)
    for found, means in (shares, first.mean(1)), (gains, first.mean(1) - second.mean(1)):
        truth = stats.bootstrap([means], np.mean, n_resamples=2000, method="percentile", rng=0)
        low, high = truth.confidence_interval
        assert found == pytest.approx((low, high), abs=0.08 * (high - low))
    assert draws.speakers == speakers


def test_it_covers_the_truth_where_independent_trials_do_not():
    truth, covered = eer(*trials(0, 20_000, 200_000, spread=1.5)[:2])[0], []
    for seed in range(60):
        good, bad, *sides = trials(seed, 40, 4000, spread=1.5)
        draws = SpeakerDraws.of_codes(*sides).draws(np.s_[:300])
        found = (intervals.eer_interval(good, bad, each) for each in (draws, None))
        covered.append([low <= truth <= high for low, high in found])
    by_speakers, by_trials = np.mean(covered, 0)
    assert by_speakers >= 0.85 and by_trials < 0.7


def test_the_auc_of_independent_trials_is_covered_95_times_in_100():
    random, truth = np.random.default_rng(0), stats.norm.cdf(1.5 / 2**0.5)
    found = [
        intervals.auc_interval(random.normal(1.5, 1, 40), random.normal(0, 1, 60))
        for _ in range(500)
    ]
    assert 0.93 <= np.mean([low <= truth <= high for low, high in found]) <= 0.985
    low, high = intervals.auc_interval([2, 3, 4], [0, 1])
    assert low < 0.7 and high == 1


@pytest.mark.parametrize("size", [6, 7, 80, 5001])
def test_the_median_of_independent_values_has_scipys_interval(size):
    values = np.random.default_rng(size).normal(size=size)
    assert intervals.median_interval(values) == tuple(
        stats.quantile_test(values).confidence_interval()
    )


def test_a_median_may_have_infinite_edges():
    assert intervals.median_interval([1, 2, 3, 4, 5]) == (-np.inf, np.inf)
    values = np.repeat([-np.inf, 1, 2, 3, np.inf], 40)
    assert intervals.median_interval(values) == (2, 2)
    draws = SpeakerDraws.of_names(list(map(str, values)))
    assert intervals.median_interval(values, draws) == (-np.inf, np.inf)


def test_it_is_never_narrower_than_wilsons():
    draws = SpeakerDraws.of_names(list("abcd") * 10)
    assert intervals.share_interval([True] * 40, draws) == wilson_interval(40, 40)


def test_fewer_than_two_speakers_give_no_draws():
    assert SpeakerDraws.of_names([]) is None
    assert SpeakerDraws.of_names(["ann", None], [None, "ann"]) is None


def test_trials_with_no_known_speaker_vary_as_independent_ones():
    codes = np.array([0, 1] + [UNKNOWN] * 4000)
    draws, events = SpeakerDraws.of_codes(codes, codes), np.arange(4002.0) % 2
    assert draws.speakers == 2
    assert bootstrap.drawn_means(events, draws).std() == pytest.approx(0.5 / 4002**0.5, rel=0.15)
