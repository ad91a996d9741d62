import itertools

import numpy as np
import pytest
import torch

from asvadv.audit import audit
from asvadv.data import DataDir, Utterance, write_audio


@pytest.fixture
def stored(tmp_path):
    """Writes waveforms as a data dir; a label numbers a speaker, or a countermeasure's class."""

    def store(wavs, labels, name="data", task="sid", trials=()):
        utterances = []
        for number, (samples, label) in enumerate(zip(wavs, map(int, labels), strict=True)):
            path = tmp_path / name / f"{number}.wav"
            write_audio(path, np.asarray(samples))
            kind = ["Spoof", "bona-fide"][label] if task == "cm" else None
            utterances.append(Utterance(f"u{number:02}", f"s{label:02}", str(path), label=kind))
        DataDir(utterances, trials).write(tmp_path / name)
        return tmp_path / name

    return store


class Found(dict):
    def row(self, attack="worst_case", metric="accuracy_pct", **more):
        wanted = {"attack": attack, "metric": metric, **more}
        [row] = [row for row in self["rows"] if wanted.items() <= row.items()]
        return row

    def value(self, *names, **more):
        return self.row(*names, **more)["value"]

    def warns(self, words):
        return any(words in warning for warning in self["warnings"])


@pytest.fixture
def audited(tmp_path):
    numbers = itertools.count()

    def run(model, data, task="sid", out=None, **options):
        out = out or tmp_path / f"out{next(numbers)}"
        found = Found(audit(model, data, task=task, out=out, progress=False, **options))
        found.out = out
        return found

    return run


@pytest.fixture
def linear():
    """Twelve classes whose weights differ much in size, so the nearest is not the runner-up."""
    model = torch.nn.Linear(200, 12, bias=False).requires_grad_(False)
    model.weight.mul_(torch.linspace(0.2, 3, 12)[:, None] * 20)
    labels = torch.arange(24) % 12
    wanted = torch.randn(24, 12) + 4 * torch.nn.functional.one_hot(labels)
    wanted[0, 0] = -9
    wanted[:, 8:] -= 2
    return model, wanted @ torch.linalg.pinv(model.weight).T, labels
