"""One L-inf PGD attack, from a random start, as each contender runs it."""

from collections.abc import Callable
from typing import NamedTuple

import foolbox
import torch
import torch.nn.functional as F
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


# From a model, a task, the steps and the batch size, to adversarial inputs.
Contender = Callable[[nn.Module, Task, int, int], Tensor]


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


def plain_loop(model: nn.Module, task: Task, steps: int, batch_size: int) -> Tensor:
    def attack(clean: Tensor, labels: Tensor) -> Tensor:
        def loss(point: Tensor) -> Tensor:
            return F.cross_entropy(model(point), labels)

        return plain_pgd(loss, clean, task.eps, steps, task.bounds, 2 * torch.rand_like(clean) - 1)

    return _in_batches(attack, task, batch_size)


def plain_pgd(
    loss: Callable[[Tensor], Tensor],
    clean: Tensor,
    eps: float,
    steps: int,
    bounds: tuple[float, float],
    noise: Tensor,
) -> Tensor:
    """It starts at ``eps`` times the noise. With one step it is FGSM."""
    lowest, highest = (clean - eps).clamp(*bounds), (clean + eps).clamp(*bounds)
    point, step = clean, eps
    if steps > 1:
        point, step = clean + eps * noise, RELATIVE_STEP * eps
    for _ in range(steps):
        point = point.detach().requires_grad_()
        [gradient] = torch.autograd.grad(loss(point), point)
        point = (point.detach() + step * gradient.sign()).clamp(lowest, highest)
    return point


def ours(
    model: nn.Module, task: Task, steps: int, batch_size: int, precision: str = "fp32"
) -> Tensor:
    attack = PGD(
        task.eps, steps, relative_step=RELATIVE_STEP, bounds=task.bounds, precision=precision
    )
    return _in_batches(lambda x, y: attack(model, x, y), task, batch_size)


def _in_batches(attack: Callable[[Tensor, Tensor], Tensor], task: Task, size: int) -> Tensor:
    return torch.cat(list(map(attack, task.inputs.split(size), task.labels.split(size))))
