"""What an audit says beside its attacks: plain edits, clean scores, and the page."""

import datetime
import json
import re

import pytest
import torch

from asvadv import metrics
from asvadv.cli.main import main
from asvadv.data import Trial
from asvadv.loaders import LoadedModel

LABELS = torch.arange(12) % 2
EDITS = ["gain-12db", "gain+12db", "noise40db", "trim_silence"]
TONE = torch.sin(0.3 * torch.arange(2000.0))


def padded(sounds):
    return [torch.cat([torch.zeros(1600 * int(y)), s]) for s, y in zip(sounds, LABELS, strict=True)]


# Each model tells bona fide speech by what one kind of edit changes. Its accuracy under EDITS.
SHORTCUTS = {
    "level": (
        lambda wavs: wavs.abs().amax(1) - 0.15,
        [TONE * (0.1 + 0.1 * y) for y in LABELS],
        [50, 50, 100, 100],
    ),
    "digital silence": (
        lambda wavs: 1e-6 - wavs[:, :100].abs().mean(1),
        padded([TONE / 10] * 12),
        [100, 100, 50, 100],
    ),
    "duration": (
        lambda wavs: 0 * wavs.mean(1) + wavs.shape[1] - 3000,
        padded([TONE / 10] * 12),
        [100, 100, 100, 50],
    ),
}


@pytest.mark.parametrize("shortcut", SHORTCUTS)
def test_a_plain_edit_that_breaks_the_model_is_a_warning(stored, audited, shortcut):
    model, wavs, expected = SHORTCUTS[shortcut]
    found = audited(model, stored(wavs, LABELS, task="cm"), "cm", threshold=0, clean_only=True)
    assert [found.value(name) for name in ("none", *EDITS)] == [100, *expected]
    warnings = [warning for warning in found["warnings"] if "A plain edit breaks" in warning]
    assert len(warnings) == expected.count(50) and "from 100 % to 50 %" in warnings[0]
    assert found["summary"]["verdict"].startswith("No attack was run")
    assert not (found.out / "adversarial").exists()


def test_edits_do_not_count_in_the_worst_case_and_one_that_cannot_run_has_no_row(stored, audited):
    wavs = [torch.cat([torch.zeros(800), 0.1 + 0.1 * y * torch.ones(100)]) for y in LABELS]
    model = torch.nn.Linear(900, 1)
    model.weight.data.fill_(0.01), model.bias.data.fill_(-0.15)
    found = audited(model, stored(wavs, LABELS), eps=0.001, quick=True)
    assert (found.value("gain-12db"), found.value()) == (50, 100)
    assert "trim_silence" not in {row["attack"] for row in found["rows"]}
    assert "fails on &#39;u00&#39; with its silence" in (found.out / "report.html").read_text()


@pytest.mark.parametrize("task", ["cm", "asv"])
def test_asvadv_score_reads_the_clean_scores(stored, audited, capsys, task):
    wavs, speakers = torch.randn(12, 4) / 10 + 0.05 * LABELS[:, None], torch.arange(12) % 3
    if task == "cm":
        scores, labels = wavs.sum(1), LABELS.bool()
        model, data = (lambda batch: batch.sum(1)), stored(wavs, LABELS, task="cm")
    else:
        a, b = torch.combinations(torch.arange(12)).T
        scores, labels = torch.cosine_similarity(wavs[a], wavs[b]), speakers[a] == speakers[b]
        trials = [
            Trial(f"u{i:02}", f"u{j:02}", bool(y)) for i, j, y in zip(a, b, labels, strict=True)
        ]
        model, data = torch.nn.Identity(), stored(wavs, speakers, trials=trials)
    found = audited(model, data, task, clean_only=True)
    assert main(["score", task, str(found.out / "clean_scores.txt"), "--json"]) == 0
    scored, row = json.loads(capsys.readouterr().out), found.row("none", "eer_pct")
    assert scored["eer_pct"] == pytest.approx(100 * metrics.eer(scores[labels], scores[~labels])[0])
    assert scored["eer_ci95_pct"] == pytest.approx(row["ci95"], abs=1e-3)
    assert scored["speakers"] == row.get("speakers") == (3 if task == "asv" else None)


def test_the_page_opens_with_the_verdict_and_shows_only_what_ran(stored, audited, capsys):
    wavs = [torch.full([200], (0.01 + 0.005 * n) * (2 * y - 1)) for n, y in enumerate(LABELS)]
    data, options = stored(wavs, LABELS, task="cm"), {"threshold": 0, "quick": True}

    def mean_level(batch):
        return 100 * batch.mean(1)

    cuts = {"max_samples": 10, "max_seconds": 0.01}
    found = audited(mean_level, data, "cm", eps=[0.1, 0.2], **options, **cuts)
    page = re.sub(
        r'(?s)src="data:.*?"|<style.*</style>', "", (found.out / "report.html").read_text()
    )
    opening = page[: page.index("<h2>")]
    assert re.search(r"(?s)At eps 0.2, 100 % of spoofs are accepted.*<img.*<table", opening)
    assert opening.count("<table") == 1 and str(data.parent) not in page
    facts = found["summary"]["facts"]
    assert all(
        text in page for text in ("mean_level", "Only 10 of the 12", "first 0.01 s", "L-inf")
    )
    assert abs(datetime.date.fromisoformat(facts["Date"]) - datetime.date.today()).days <= 1
    assert "adam_opening" in page and "black_box" not in page and "apgd_restart" not in page
    assert not found.row("black_box", eps=0.1)["ran"] and len(found["examples"]) == 1

    weaker = audited(mean_level, data, "cm", eps=[0.03, 0.1], **options)
    assert len({example["utterance"] for example in weaker["examples"]}) == 2
    assert main(["report", str(found.out), str(weaker.out), "--out", f"{found.out}/both.html"]) == 0
    lines = re.findall(r"\| (out\d): worst case, eps 0.1 ", capsys.readouterr().out)
    assert lines == ["out0", "out1"]


def test_beside_a_run_with_no_summary_the_page_opens_with_the_audits_table(stored, audited):
    data = stored(torch.tensor([[-0.1], [0.1]]).expand(2, 100), [0, 1])
    old, new = (audited(lambda wavs: wavs.mean(1), data, quick=True).out for _ in range(2))
    results = json.loads((old / "results.json").read_text())
    results["views"][0]["title"] = "An older table"
    (old / "results.json").write_text(json.dumps({**results, "summary": {}}))
    assert main(["report", str(old), str(new), "--out", str(new / "both.html")]) == 0
    assert "<h2>An older table</h2>" in (new / "both.html").read_text()


def test_a_lone_spoof_score_is_turned_round_with_its_threshold(stored, audited):
    data = stored(torch.tensor([[-0.1], [0.1]]).expand(2, 100), [0, 1], task="cm")
    model = LoadedModel(lambda x: (-x.mean(1)).sigmoid(), classes=["spoof"], threshold=0.5)
    found = audited(model, data, "cm", clean_only=True)
    assert found.value("none") == 100 and found.warns("Every score lies between 0 and 1")
