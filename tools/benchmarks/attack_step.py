"""PGD-10 in asvadv, ART and Foolbox, on the same plain module and inputs.

Each contender has a process of its own, and they take turns. Weights are untrained and inputs are
synthetic voices; the label is the model's own answer.
Usage: OMP_NUM_THREADS=1 python tools/benchmarks/attack_step.py [--work NAME...] [--rounds N]
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
import published_models
import stock_models
import timing
import torch
from torch import Tensor, nn

from asvadv import models
from asvadv.corpora.voices import make_voices
from asvadv.devices import keep_freed_memory
from asvadv.features import LogPowerSpectrum

STEPS = 10


class Work(NamedTuple):
    model: Callable[[], nn.Module]
    batch_sizes: tuple[int, ...]
    on_spectra: bool = False


WORKS = {
    "aasist": Work(lambda: published_models.AASIST(models.AASIST()), (1,)),
    "stack": Work(stock_models.conv_stack, (1, 2), on_spectra=True),
    "senet34": Work(lambda: stock_models.SENet34(models.SENet(depth=34)), (1, 4), on_spectra=True),
    "resnet": Work(lambda: stock_models.SpeakerResNet(models.SpeakerResNet()), (1, 4)),
    "cnn": Work(lambda: stock_models.SpeakerCNN(models.SpeakerCNN(251)), (2, 8)),
}
# asvadv sets the allocator by itself. The peers run as they come, and also with that setting.
CONTENDERS = {
    "ART": peers.art,
    "Foolbox": peers.foolbox_pgd,
    "ART, our allocator": peers.art,
    "Foolbox, our allocator": peers.foolbox_pgd,
    "asvadv": peers.ours,
    "asvadv, bf16": partial(peers.ours, precision="bf16"),
}


class Trials(nn.Module):
    """An encoder with one enrolment, as a classifier: the second logit accepts."""

    def __init__(self, encoder: nn.Module, enrolment: Tensor, threshold: float) -> None:
        super().__init__()
        self.encoder, self.enrolment, self.threshold = encoder, enrolment, threshold

    def forward(self, wavs: Tensor) -> Tensor:
        lead = torch.cosine_similarity(self.encoder(wavs), self.enrolment) - self.threshold
        return torch.stack([-lead, lead], 1)


def voices(count: int, seconds: float) -> Tensor:
    random = np.random.default_rng(0)
    spoken = [voice.speak(seconds, random) for voice in make_voices(count, random)]
    return torch.from_numpy(
        np.stack([np.resize(each, int(16000 * seconds)) for each in spoken])
    ).float()


@torch.no_grad()
def set_up(work: Work) -> tuple[nn.Module, peers.Task]:
    inputs, model = voices(max(2, *work.batch_sizes), 3), work.model().train()
    if work.on_spectra:
        inputs = LogPowerSpectrum(frames=600)(inputs)
    for module in model.modules():
        if isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
            module.momentum = None  # so that one batch gives it real statistics
    model(inputs)
    inputs = inputs[: max(work.batch_sizes)]
    if isinstance(model.eval(), stock_models.SpeakerResNet):
        embeddings = model(inputs)
        enrolment = embeddings.mean(0, keepdim=True)
        threshold = float(torch.cosine_similarity(embeddings, enrolment).quantile(0.5))
        model = Trials(model, enrolment, threshold).eval()
    logits = model(inputs)
    eps, bounds = (5.0, (-200.0, 100.0)) if work.on_spectra else (0.002, (-1.0, 1.0))
    return model, peers.Task(inputs, logits.argmax(1), logits.shape[1], eps, bounds)


@cache
def loaded(path: Path) -> tuple[nn.Module, peers.Task]:
    return torch.load(path, weights_only=False)


def attack(contender: str, path: Path, steps: int, batch_size: int) -> np.ndarray:
    """It runs in the contender's own process."""
    if "allocator" in contender:
        keep_freed_memory()
    return CONTENDERS[contender](*loaded(path), steps, batch_size).numpy()


def best_batch_size(run: Callable[[int, int], object], sizes: tuple[int, ...]) -> int:
    """It also warms the contender up."""
    run(1, sizes[0])
    return min(sizes, key=lambda size: timing.seconds_of(partial(run, 1, size)))


def compare(name: str, rounds: int, folder: Path) -> None:
    model, task = set_up(work := WORKS[name])
    torch.save((model, task), path := folder / name)
    with ExitStack() as stack:
        runs = {}
        for contender in CONTENDERS:
            process = stack.enter_context(multiprocessing.get_context("spawn").Pool(1))

            def run(*more: int, call: Callable = process.apply, who: str = contender) -> np.ndarray:
                return call(attack, (who, path, *more))

            runs[contender] = partial(run, STEPS, best_batch_size(run, work.batch_sizes))
        timings = timing.interleaved(runs, rounds)
    peer, rows = min(timings[each].median for each in ("ART", "Foolbox")), []
    for contender, found in timings.items():
        with torch.no_grad():
            loss = nn.functional.cross_entropy(model(torch.from_numpy(found.result)), task.labels)
        rows.append([contender, runs[contender].args[1], found, f"{peer / found.median:.2f}"])
        rows[-1].append(f"{loss:.3g}")
    print(f"\n{name}: PGD-{STEPS} on {tuple(task.inputs.shape)}")
    timing.print_table(["", "batch", "seconds", "speed-up", "loss reached"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    timing.describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.work:
            compare(name, arguments.rounds, Path(folder))


if __name__ == "__main__":
    main()
