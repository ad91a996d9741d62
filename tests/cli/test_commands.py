import json
import subprocess
import sys

import numpy as np
import pytest

from asvadv.cli.main import main
from asvadv.data import write_audio

ROW = {"system": "hat10", "attack": "pgd40", "defense": "none", "eps": 0.002}
ROW |= {"metric": "accuracy_pct", "value": 50.0, "n": 80, "ci95": [39.3, 60.7]}


def save_run(folder, **content):
    folder.mkdir()
    results = {"format": 1, "warnings": [], "rows": [ROW], **content}
    (folder / "results.json").write_text(json.dumps(results))
    return str(folder)


def test_validate_prints_json_alone(data_dir, capsys):
    assert main(["data", "validate", str(data_dir), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert [summary[key] for key in ("utterances", "speakers", "seconds")] == [6, 2, 3.7]


def test_validate_names_unusable_audio_in_one_line(data_dir, capsys):
    (data_dir / "ann-2.wav").write_text("not audio")
    write_audio(data_dir / "bob-1.wav", np.zeros(8000))
    assert main(["data", "validate", str(data_dir)]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "ann-2.wav: cannot be decoded" in line and "bob-1.wav: is digital silence" in line
    assert main(["data", "validate", str(data_dir), "--no-audio"]) == 0


def test_validate_runs_pipes_only_when_asked(tmp_path, capsys):
    (tmp_path / "wav.scp").write_text("a exit 3 |\n")
    (tmp_path / "utt2spk").write_text("a ann\n")
    assert main(["data", "validate", str(tmp_path)]) == 0
    assert "--allow-pipes" in capsys.readouterr().out
    assert main(["data", "validate", str(tmp_path), "--allow-pipes"]) == 1


def test_validate_does_not_import_torch(data_dir):
    script = (
        "import sys; from asvadv.cli.main import main; sys.exit(main() or 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", script, "data", "validate", data_dir]
    assert subprocess.run(command, capture_output=True).returncode == 0


def test_report_draws_bare_rows_and_compares_runs(tmp_path, capsys):
    runs = save_run(tmp_path / "a"), save_run(tmp_path / "b", rows=[ROW | {"value": 12.5}])
    assert main(["report", runs[0]]) == 0
    assert "39.3 to 60.7" in (tmp_path / "a/report.html").read_text()
    assert main(["report", *runs, "--out", str(tmp_path / "both.html")]) == 0
    assert "| a: hat10 |  50.0 |\n| b: hat10 |  12.5 |" in capsys.readouterr().out


def test_names_stay_text_in_the_page_and_its_plots(tmp_path):
    name = r"<script>$\bad$</script>"
    view = {"title": name, "x": "eps", "systems": [name], "columns": [ROW]}
    run = save_run(tmp_path / "a", rows=[ROW | {"system": name}], warnings=[name], views=[view])
    assert main(["report", run]) == 0
    page = (tmp_path / "a/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"format": 2}, "newer asvadv"),
        ({"rows": [ROW | {"eps": "n/a"}]}, "row 1: value, eps, std and ci95 must be finite"),
        ({"rows": [{"system": "a"}]}, "entry 1 of 'rows' has no valid 'attack'"),
        (
            {"examples": [{"system": "a", "clean_audio": "../x", "adversarial_audio": "../x"}]},
            "outside the run",
        ),
    ],
)
def test_report_refuses_results_that_it_cannot_trust(tmp_path, capsys, content, cause):
    assert main(["report", save_run(tmp_path / "a", **content)]) == 1
    assert cause in capsys.readouterr().err
