"""The CPU time of a default audit at one budget, in release 0.1 and in this checkout.

Each audit is one ``asvadv audit`` in a process of its own, on one thread, and the two take turns.
Both get the same plain PyTorch module and the same data dir. The time includes the start-up.
Usage: python tools/benchmarks/audit_cost.py DIR [--aasist FILE LA_DIR]
       [--campplus FILE LIBRISPEECH_DIR] [--hat10 EXP_DIR]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import published_models
import stock_models
import timing
import torch
from torch import nn

import asvadv
from asvadv import plugins
from asvadv.corpora.corpus import open_corpus
from asvadv.corpora.reading import Reading
from asvadv.data import DataDir, Trial

RELEASE, EXAMPLES = "dec92aa", 32
HERE = Path(__file__).resolve().parent
# The release lacks the file of AASIST's graph layers, so the module's pickle gets it from here.
FACTORY = """import runpy, sys, types, torch

def build():
    sys.path.append({benchmarks!r})
    layers = sys.modules["asvadv.models.graph_attention"] = types.ModuleType("layers")
    vars(layers).update(runpy.run_path({layers!r}))
    return torch.load({module!r}, weights_only=False)
"""


class Work(NamedTuple):
    task: str
    eps: str
    plain: nn.Module
    data: DataDir


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    accuracy: float
    eer: float | None


def aasist(weights: str, corpus: str) -> Work:
    protocol = Path(corpus, "ASVspoof2019_LA_cm_protocols/ASVspoof2019.LA.cm.dev.trl.txt")
    data = _sample(Path(corpus, "ASVspoof2019_LA_dev"), "cm", Reading(protocol))
    ours = asvadv.load_model(f"aasist={weights}")
    return Work("cm", "0.002", _checked(published_models.AASIST(ours), ours, data), data)


def campplus(weights: str, corpus: str) -> Work:
    data, ours = _sample(Path(corpus), "asv", Reading()), asvadv.load_model(f"campplus={weights}")
    return Work("asv", "20/32768", _checked(published_models.CAMPlusPlus(ours), ours, data), data)


def hat10(experiment: str) -> Work:
    data = DataDir.read(f"{experiment}/data/test")
    ours = asvadv.load_model(experiment, system="hat10")
    with torch.no_grad():
        return Work("sid", "0.002", _checked(stock_models.SpeakerCNN(ours), ours, data), data)


def _sample(corpus: Path, task: str, reading: Reading) -> DataDir:
    """The examples that ``--max-samples`` takes, as a data dir that the release can read."""
    whole = plugins.build("tasks", task)[1].examples(open_corpus(corpus, task, reading).data)
    chosen = whole.at_most(EXAMPLES).examples
    trials = [Trial(e.enrol, e.utterance, bool(e.label)) for e in chosen if e.enrol]
    names = {name for each in chosen for name in (each.utterance, each.enrol)}
    return DataDir([each for each in whole.data if each.id in names], trials)


@torch.no_grad()
def _checked(plain: nn.Module, ours: nn.Module, data: DataDir) -> nn.Module:
    wavs = torch.from_numpy(data.load_audio(next(iter(data)).id))[None]
    torch.testing.assert_close(plain.eval()(wavs), ours(wavs), rtol=1e-3, atol=1e-3)
    return plain


def stored(work: Work, folder: Path) -> list[str]:
    """The options of an audit of the work."""
    work.data.write(folder / "data")
    torch.save(work.plain, module := str(folder / "module.pt"))
    layers = str(HERE.parents[1] / "asvadv/models/graph_attention.py")
    factory = folder / "factory.py"
    factory.write_text(FACTORY.format(benchmarks=str(HERE), layers=layers, module=module))
    options = ["--task", work.task, "--eps", work.eps, "--model", f"{factory}:build"]
    return [*options, "--data", str(folder / "data"), "--device", "cpu"]


def cost(checkout: Path, options: Sequence[str], out: Path) -> Cost:
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "asvadv", "audit", *options, "--out", str(out)]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("MALLOC_")}
    environment |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(checkout)}
    process = subprocess.Popen(command, cwd=checkout, env=environment, stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"the audit in {out} failed")
    rows = json.loads((out / "results.json").read_text())["rows"]
    worst = {row["metric"]: row["value"] for row in rows if row["attack"] == "worst_case"}
    seconds = usage.ru_utime + usage.ru_stime
    return Cost(seconds, usage.ru_maxrss / 1000, worst["accuracy_pct"], worst.get("eer_pct"))


def release(folder: Path) -> Path:
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=HERE.parents[1], check=True, capture_output=True
    )
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="gets the release, the data dirs and the audits")
    parser.add_argument("--aasist", nargs=2, metavar=("FILE", "LA_DIR"))
    parser.add_argument("--campplus", nargs=2, metavar=("FILE", "LIBRISPEECH_DIR"))
    parser.add_argument("--hat10", nargs=1, metavar="EXP_DIR", help="of the LibriSpeech recipe")
    given = vars(parser.parse_args())
    folder, rows = given["folder"].resolve(), []
    timing.describe_machine()
    checkouts = {"0.1": release(folder / RELEASE), "today": HERE.parents[1]}
    for build in (each for each in (aasist, campplus, hat10) if given[each.__name__]):
        name = build.__name__
        options = stored(build(*given[name]), folder / name)
        costs = {}
        for version, checkout in checkouts.items():
            costs[version] = cost(checkout, options, folder / name / version)
            print(name, version, costs[version], file=sys.stderr, flush=True)
        for version, each in costs.items():
            ratio = f"{costs['0.1'].seconds / each.seconds:.1f}"
            figures = f"{each.seconds:.0f}", ratio, f"{each.megabytes:.0f}", *each[2:]
            rows.append([name, version, *figures])
    header = ["", "version", "CPU seconds", "ratio", "peak MB", "robust accuracy (%)", "EER (%)"]
    timing.print_table(header, rows)


if __name__ == "__main__":
    main()
