"""PGD in asvadv, ART, Foolbox and a plain loop: the same weights and inputs, taken in turn.

Weights are untrained and inputs are synthetic voices; the label is the model's own answer.
Usage: python tools/benchmarks/attack_step.py [--work NAME...] [--compile] [--rounds N]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import peers
import stock_models
import timing
import torch
from torch import Tensor, nn

from asvadv import models
from asvadv.corpora.voices import make_voices
from asvadv.features import LogPowerSpectrum


class Work(NamedTuple):
    ours: Callable[[], nn.Module]
    stock: Callable[[Any], nn.Module]
    utterances: int
    batch_sizes: tuple[int, ...]
    steps: int
    on_spectra: bool


WORKS = {
    "cnn": Work(
        partial(models.SpeakerCNN, 251), stock_models.SpeakerCNN, 32, (4, 8, 16, 32), 10, False
    ),
    "senet34": Work(
        partial(models.SENet, depth=34), stock_models.SENet34, 16, (4, 8, 16), 10, True
    ),
    "vgg": Work(partial(models.VGG, batch_norm=True), stock_models.VGG, 2, (1, 2), 5, True),
    "resnet": Work(models.SpeakerResNet, stock_models.SpeakerResNet, 16, (4, 8, 16), 10, False),
}
PEERS = {"ART": peers.art, "Foolbox": peers.foolbox_pgd, "plain loop": peers.plain_loop}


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
def set_up(work: Work) -> tuple[nn.Module, nn.Module, peers.Task]:
    inputs = voices(work.utterances, 3)
    if work.on_spectra:
        inputs = LogPowerSpectrum(frames=600)(inputs)
    ours = work.ours()
    for module in ours.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = None  # so that one batch gives it real statistics
    ours(inputs)
    ours, stock = ours.eval(), work.stock(ours)
    if isinstance(ours, models.SpeakerResNet):
        embeddings = ours(inputs)
        enrolment = embeddings.mean(0, keepdim=True)
        threshold = float(torch.cosine_similarity(embeddings, enrolment).quantile(0.5))
        ours, stock = (Trials(each, enrolment, threshold).eval() for each in (ours, stock))
    logits = ours(inputs)
    torch.testing.assert_close(stock(inputs), logits, rtol=1e-3, atol=1e-3)
    eps, bounds = (5.0, (-200.0, 100.0)) if work.on_spectra else (0.002, (-1.0, 1.0))
    return ours, stock, peers.Task(inputs, logits.argmax(1), logits.shape[1], eps, bounds)


def compare(name: str, rounds: int, compiled: bool) -> None:
    work = WORKS[name]
    ours, stock, task = set_up(work)
    runs = {f"{peer}, stock model": partial(run, stock, task) for peer, run in PEERS.items()}
    runs |= {f"{peer}, our model": partial(run, ours, task) for peer, run in PEERS.items()}
    runs["asvadv, stock model"] = partial(peers.ours, stock, task)
    runs["asvadv"] = partial(peers.ours, ours, task)
    runs["asvadv, bf16"] = partial(peers.ours, ours, task, precision="bf16")
    sizes = {label: best_batch_size(run, work.batch_sizes) for label, run in runs.items()}
    if compiled:
        label = "asvadv, bf16 and torch.compile"
        runs[label] = partial(peers.ours, torch.compile(ours), task, precision="bf16")
        sizes[label] = sizes["asvadv, bf16"]
        print(f"Compiling took {timing.seconds_of(partial(runs[label], 2, sizes[label])):.0f} s")
    timings = timing.interleaved(
        {label: partial(run, work.steps, sizes[label]) for label, run in runs.items()}, rounds
    )
    peer = min(timings[f"{each}, stock model"].median for each in ("ART", "Foolbox"))
    rows = []
    for label, found in timings.items():
        memory = timing.added_megabytes(partial(runs[label], 1, sizes[label]))
        with torch.no_grad():
            success = 100 * (ours(found.result).argmax(1) != task.labels).float().mean()
        figures = f"{peer / found.median:.2f}", f"{memory:.0f}", f"{success:.0f}"
        rows.append([label, sizes[label], found, *figures])
    print(f"\n{name}: PGD-{work.steps} on {tuple(task.inputs.shape)}")
    timing.print_table(["", "batch", "seconds", "speed-up", "peak MB", "success (%)"], rows)


def best_batch_size(run: Callable[[int, int], Tensor], sizes: tuple[int, ...]) -> int:
    def warm_seconds(size: int) -> float:
        return min(timing.seconds_of(partial(run, 1, size)) for _ in range(2))

    return min(sizes, key=warm_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--compile", action="store_true", help="add torch.compile")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    timing.set_up()
    for name in arguments.work:
        compare(name, arguments.rounds, arguments.compile)


if __name__ == "__main__":
    main()
