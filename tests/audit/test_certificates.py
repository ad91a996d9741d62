"""A linear model's vote is the model itself, so its true radius is the distance to its plane."""

import json
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, norm

from asvadv import AsvadvError
from asvadv.audit.certifying import Smoothing
from asvadv.cli.main import main
from asvadv.data import Trial

SIGMA = 0.05


def radii(found):
    lines = (found.out / "certificates.txt").read_text().splitlines()[1:]
    return torch.tensor([float(line.split()[1]) for line in sorted(lines)])


@pytest.fixture
def plane():
    """Points on either side, 0.8 to 2.5 deviations away; the last is on the wrong one."""
    normal = torch.nn.functional.normalize(torch.randn(64), dim=0)
    labels, distances = torch.arange(12) % 2, SIGMA * torch.linspace(0.8, 2.5, 12)
    distances[-1] *= -1
    wavs = 0.1 * torch.randn(12, 64)
    wavs += ((2 * labels - 1) * distances - wavs @ normal)[:, None] * normal
    return normal, wavs, labels, distances


@pytest.mark.parametrize("task", ["sid", "cm", "asv"])
def test_the_radius_never_passes_the_true_one_and_is_within_a_tenth(plane, stored, audited, task):
    normal, wavs, labels, distances = plane

    def model(wavs):
        scores = wavs @ normal
        aside = (wavs - scores[:, None] * normal).norm(dim=1)
        return torch.stack([scores, aside], 1) if task == "asv" else scores

    options, trials = {} if task == "sid" else {"threshold": 0.0}, ()
    if task == "asv":  # this enrolment's cosine has the sign of the plane's score
        wavs, labels = torch.cat([wavs, normal[None]]), [*labels, 1]
        trials = [Trial("u12", f"u{n:02}", bool(labels[n])) for n in range(12)]
    data = stored(wavs, labels, task=task, trials=trials)
    found = audited(model, data, task, certify=SIGMA, clean_only=True, **options)
    shares = radii(found)[:-1] / distances[:-1]
    assert shares.min() > 0.9 and shares.max() <= 1 and radii(found)[-1] == 0
    row = found.row("certified", "certified_accuracy_pct", condition="no attack")
    assert row["value"] == pytest.approx(100 * 11 / 12, abs=0.01)


@given(right=st.integers(0, 1000))
def test_the_bound_is_clopper_and_pearsons(right):
    lowest = binomtest(right, 1000, alternative="greater").proportion_ci(0.999).low
    assert Smoothing(2.0, 1000).radius(right) == pytest.approx(
        max(0, 2 * norm.ppf(lowest)), abs=1e-6
    )


@pytest.mark.parametrize("budget", [{}, {"snr_db": [25, 20]}, {"eps": [0.005, 0.01]}])
def test_the_lower_bound_lies_under_the_attacks_on_one_chart(plane, stored, audited, budget):
    normal, wavs, labels, _ = plane
    options = {"certify": SIGMA, "certify_draws": 2000, "quick": True, **budget}
    found = audited(lambda wavs: wavs @ normal, stored(wavs, labels), **options)
    [chart] = found["charts"]
    assert [series["name"] for series in chart["series"]] == ["accuracy", "certified"]
    attacked = {
        row.get("min_snr_db", row["eps"]): row["value"]
        for row in found["rows"]
        if row["attack"] in ("worst_case", "min_norm") and row["metric"] == "accuracy_pct"
    }
    certified = [row for row in found["rows"] if row["attack"] == "certified" and row["eps"]]
    budgets = ((row["value"], row.get("min_snr_db", row["eps"])) for row in certified)
    pairs = [(value, attacked[budget]) for value, budget in budgets if budget in attacked]
    assert all(low <= high for low, high in pairs) and any(0 < low < 90 for low, _ in pairs)
    assert "majority vote under Gaussian noise" in (found.out / "report.html").read_text()


def test_the_command_keeps_its_certificates_and_takes_a_detector(plane, stored, tmp_path, capsys):
    normal, wavs, labels, _ = plane
    model = torch.nn.Linear(64, 1, bias=False)
    model.weight.data = normal[None]
    torch.jit.script(model).save(tmp_path / "model.pt")
    call = f"audit --task sid --model {tmp_path}/model.pt --data {stored(wavs, labels)} --json"
    call += f" --out {tmp_path}/out --clean-only --certify 1/20 --certify-draws 200"

    def certified(more=""):
        assert main((call + more).split()) == 0
        return [r["value"] for r in json.loads(capsys.readouterr().out)["rows"] if "sigma" in r]

    first = certified()
    assert certified() == first and first[0] > 80
    assert certified(" --detector mean --fpr 0.5")[0] < first[0]  # a flagged vote names no speaker


@pytest.mark.parametrize(
    "options",
    [
        {"certify": 0.0},
        {"certify": math.nan},
        {"certify": 0.1, "certify_draws": 5},
        {"certify": 0.1, "certify_draws": -1},
        {"certify_draws": 100},
        {"certify": 0.1, "threat": "whole_lsb"},
    ],
)
def test_bad_settings_are_refused_at_once(audited, options):
    with pytest.raises(AsvadvError, match="--certify"):
        audited(None, "nowhere", eps=0.1, **options)
