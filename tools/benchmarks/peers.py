"""One L-inf PGD attack, from a random start, as each contender runs it."""

from collections.abc import Callable
from typing import NamedTuple

import foolbox
import torch
from art.attacks.evasion import ProjectedGradientDescentPyTorch
from art.estimators.classification import PyTorchClassifier
from torch import Tensor, nn

from asvadv.attacks import PGD

RELATIVE_STEP = 0.2


class Task(NamedTuple):
    inputs: Tensor
    labels: Tensor
    classes: int
    eps: float
    bounds: tuple[float, float]


def art(model: nn.Module, task: Task, steps: int, batch_size: int) -> Tensor:
    shape = tuple(task.inputs.shape[1:])
    classifier = PyTorchClassifier(
        model,
        nn.CrossEntropyLoss(),
        shape,
        task.classes,
        clip_values=task.bounds,
        device_type="cpu",
    )
    attack = ProjectedGradientDescentPyTorch(
        classifier,
        eps=task.eps,
        eps_step=RELATIVE_STEP * task.eps,
        max_iter=steps,
        num_random_init=1,
        batch_size=batch_size,
        verbose=False,
    )
    return torch.from_numpy(attack.generate(task.inputs.numpy(), task.labels.numpy()))


def foolbox_pgd(model: nn.Module, task: Task, steps: int, batch_size: int) -> Tensor:
    wrapped = foolbox.PyTorchModel(model, task.bounds, device="cpu")
    attack = foolbox.attacks.LinfPGD(rel_stepsize=RELATIVE_STEP, steps=steps)
    return _in_batches(lambda x, y: attack.run(wrapped, x, y, epsilon=task.eps), task, batch_size)


def ours(
    model: nn.Module, task: Task, steps: int, batch_size: int, precision: str = "fp32"
) -> Tensor:
    attack = PGD(
        task.eps, steps, relative_step=RELATIVE_STEP, bounds=task.bounds, precision=precision
    )
    return _in_batches(lambda x, y: attack(model, x, y), task, batch_size)


def _in_batches(attack: Callable[[Tensor, Tensor], Tensor], task: Task, size: int) -> Tensor:
    return torch.cat(list(map(attack, task.inputs.split(size), task.labels.split(size))))
