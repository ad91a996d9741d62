"""The fine-tuning itself: a Brain that trains in rounds, and keeps to its time."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from speechbrain import Stage
from speechbrain.dataio.batch import PaddedBatch
from speechbrain.utils.epoch_loop import EpochCounter
from torch import Tensor, nn

from asvadv.attacks import PGD
from asvadv.attacks.recurrent import recurrent_gradients
from asvadv.audit.progress import duration
from asvadv.brains import AtomicCheckpointer
from asvadv.brains.classifier import ClassifierBrain
from asvadv.errors import AsvadvError
from asvadv.evaluation.enrolments import pack
from asvadv.evaluation.system import System
from asvadv.harden.crops import Crops
from asvadv.steps.train.fitting import own_batches
from asvadv.threats.batch import ENROLMENT

DEFAULT_UPDATES = 2000
_MIN_ROUNDS, _MAX_ROUNDS, _ROUND_SECONDS = 3, 40, 10
_FIRST_UPDATES = 3  # which show how long an update takes
_WARM_UP_SHARE, _WEIGHT_DECAY, _GPU_WORKERS = 0.05, 1e-4, 4


@dataclass(frozen=True)
class Method:
    """How to train: the options of ``asvadv harden``. ``batch_size`` is that of one process."""

    eps: float
    floor: float
    minutes: float | None
    updates: int | None
    lr: float
    batch_size: int
    crop_seconds: float
    attack_steps: int
    noise: float
    seed: int

    def __post_init__(self) -> None:
        if not 0 < self.eps < 1:
            raise AsvadvError(f"--eps must lie between 0 and 1, as 20/32768 does; not {self.eps:g}")
        if self.minutes is not None and self.updates is not None:
            raise AsvadvError("give --minutes or --updates, not both")
        for name in "minutes", "updates", "lr", "batch_size", "crop_seconds", "attack_steps":
            if (given := getattr(self, name)) is not None and not 0 < given < math.inf:
                raise AsvadvError(f"--{name.replace('_', '-')} must be above 0, not {given}")
        if not 0 <= self.floor * self.eps < 1:
            raise AsvadvError(f"--floor must be 0 or more, and below 1 / eps; not {self.floor:g}")
        if not 0 <= self.noise < 1 or self.seed < 0:
            raise AsvadvError("--noise must be from 0 to below 1, and --seed 0 or more")

    def attack(self, precision: str = "fp32") -> PGD:
        """Few steps must be long, or they would not cross the ball. Enrolments stay as they are."""
        step = 3 / max(2, self.attack_steps)
        return PGD({"audio": self.eps}, self.attack_steps, relative_step=step, precision=precision)


class Outputs(nn.Module):
    """A system's embeddings, scores or logits. It stays in eval mode, which freezes BatchNorm."""

    def __init__(self, system: System, verifies: bool) -> None:
        super().__init__()
        self.system, self._verifies = system, verifies

    def train(self, mode: bool = True) -> "Outputs":
        return super().train(False)

    def forward(self, inputs: Any) -> Tensor:
        if isinstance(inputs, dict):
            enrolments = torch.cat([pack([each]) for each in inputs["enrolment"]])
            return self.system({"audio": inputs["audio"], ENROLMENT: enrolments})
        given = {"audio": inputs}
        return self.system.raw(given).flatten(1) if self._verifies else self.system(given)


class Pace(nn.Module):
    """The updates of each round. It is a module so that checkpoints hold what has been spent."""

    spent: Tensor

    def __init__(self, method: Method) -> None:
        super().__init__()
        self._limit, self._updates = 60 * (method.minutes or 0), method.updates or DEFAULT_UPDATES
        by_time = max(_MIN_ROUNDS, int(self._limit / _ROUND_SECONDS))
        self.rounds = min(_MAX_ROUNDS, by_time if self._limit else self._updates)
        self.register_buffer("spent", torch.zeros(2, dtype=torch.float64))  # updates, seconds

    def updates_in(self, number: int) -> int:
        (updates, seconds), rounds = self.spent.tolist(), self.rounds - number + 1
        if not self._limit:
            return int(self._updates - updates) // rounds
        if not updates:
            return _FIRST_UPDATES
        return max(1, round((self._limit - seconds) / rounds * updates / seconds))

    def sentence(self) -> str:
        updates, seconds = self.spent.tolist()
        left = self._limit - seconds if self._limit else (self._updates / updates - 1) * seconds
        return f"{updates:.0f} updates so far, and {duration(max(0, left))} to go"


class _HardeningBrain(ClassifierBrain):
    def on_stage_end(self, stage: Stage, stage_loss: float, epoch: int | None = None) -> None:
        spent = torch.tensor(
            [self.step, time.monotonic() - self._epoch_started], device=self.device
        )
        if self.distributed_launch:  # or the processes would plan rounds of unlike lengths
            dist.broadcast(spent, 0)
        self.hparams.pace.spent += spent.cpu()
        super().on_stage_end(stage, stage_loss, epoch)


def fine_tune(
    student: Outputs,
    teacher: Outputs | None,
    crops: Crops,
    method: Method,
    folder: Path,
    device: torch.device,
    precision: str,
    say: Callable[[str], None] | None,
) -> tuple[int, float]:
    """Go on from the last checkpoint, and return the updates and seconds of all runs together.

    With a ``teacher`` the student learns its outputs, and otherwise the labels.
    """
    rank, processes = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    pace, size, batches = Pace(method), method.batch_size * processes, list[list[int]]()

    def start_round(number: int) -> None:
        crops.draw(number, size * pace.updates_in(number))
        batches[:] = own_batches(len(crops), size, rank, processes)

    counter, system = EpochCounter(pace.rounds), student.system
    pairs = getattr(system.model, "takes_pairs", False)
    hparams = {
        "adversary": method.attack(precision),
        "attack_input": ["audio", "enrolment"] if pairs else "audio",
        "label": "label",
        "attack_label": "label",
        "noise_sigma": method.noise,
        # Attacked audio is close enough to stand in for the clean, but noisy audio is not.
        "clean_weight": float(method.noise > 0),
        "counter": counter,
        "pace": pace,
        "seed": method.seed,
        "start_epoch": start_round,
        "lr_scheduler": partial(torch.optim.lr_scheduler.LambdaLR, lr_lambda=_rates(pace.rounds)),
    }
    if teacher is not None:
        loss = "distillation=embeddings" if system.scores_by_cosine else "distillation=values"
        hparams |= {"training_loss": loss, "teacher": {"model": teacher}}
    options = {
        "device": str(device),
        "precision": precision,
        "distributed_backend": "gloo" if device.type == "cpu" else "nccl",
        "find_unused_parameters": True,
        "noprogressbar": not (say and sys.stderr.isatty()),
    }
    checkpointer = AtomicCheckpointer(folder, {"model": student, "counter": counter, "pace": pace})
    optimizer = partial(torch.optim.AdamW, lr=method.lr, weight_decay=_WEIGHT_DECAY)
    brain = _HardeningBrain({"model": student}, optimizer, hparams, options, checkpointer)
    brain.log = lambda line: say and say(f"{line}; {pace.sentence()}")
    workers = 0 if device.type == "cpu" else _GPU_WORKERS
    loader = torch.utils.data.DataLoader(
        crops, batch_sampler=batches, collate_fn=PaddedBatch, num_workers=workers
    )
    with recurrent_gradients(), torch.enable_grad():
        brain.fit(counter, loader)
    return int(pace.spent[0]), float(pace.spent[1])


def _rates(rounds: int) -> Callable[[int], float]:
    """Each round's share of the learning rate: a short rise, and then half a cosine."""
    rising = 1 + math.ceil(_WARM_UP_SHARE * rounds)
    return lambda done: min(1, (done + 1) / rising) * (1 + math.cos(math.pi * done / rounds)) / 2
