"""How much each term of a hybrid objective steers the attack in adversarial training."""

from collections.abc import Mapping

import torch
from torch import Tensor

from asvadv.attacks import Goal, Objective
from asvadv.attacks.freeze import frozen
from asvadv.corpora.sampling import batched
from asvadv.data.datasets import RandomCrops
from asvadv.errors import AsvadvError
from asvadv.evaluation.metrics import Estimate
from asvadv.evaluation.outcomes import Setting
from asvadv.evaluation.rows import row
from asvadv.experiment.job import Job
from asvadv.loaders.experiment import load_classifier
from asvadv.report.results import Results
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import choose_device

__all__ = ["compare_gradients"]


def compare_gradients(
    job: Job,
    objectives: Mapping[str, Objective],
    weights: Mapping[str, float],
    eps: float,
    crop_seconds: float,
    batch_size: int,
    batches: int,
    seed: int,
) -> None:
    """Report how much each term of a hybrid objective steers the attack in adversarial training.

    Each of the ``objectives``, times its entry in ``weights``, is differentiated with respect to
    the trained classifier's input, at a random start within the L-inf budget ``eps``. The results
    are each term's share of the gradients' summed L2 norms, and the share of the first step's signs
    that would change without it. Both are means over so many ``batches`` of training crops.
    """
    if len(objectives) < 2 or objectives.keys() != weights.keys() or batches < 1:
        raise AsvadvError("give two objectives or more, a weight for each, and 1 batch or more")
    device, count = choose_device(job), batches * batch_size
    model = load_classifier(job.input(f"train/{job.system}")).model.to(device)
    crops = RandomCrops(prepared(job, "train"), crop_seconds, count, seed)
    torch.manual_seed(seed)
    found = []
    with frozen(model):
        for numbers in batched(range(count), batch_size):
            items = [crops[number] for number in numbers]
            wavs, labels = (
                torch.stack([item[key] for item in items]).to(device)
                for key in ("sig", "spk_id_encoded")
            )
            goal = Goal(labels[:, 0], clean_logits=model(wavs).detach())
            start = (wavs + eps * (2 * torch.rand_like(wavs) - 1)).requires_grad_()
            logits = model(start)
            terms = (weights[name] * each(logits, goal).sum() for name, each in objectives.items())
            gradients = [torch.autograd.grad(term, start, retain_graph=True)[0] for term in terms]
            found.append(_shares(torch.stack(gradients)))
    means, made = (100 * torch.stack(found).mean(0)).tolist(), []
    for metric, values in zip(("gradient_norm_pct", "signs_changed_pct"), means, strict=True):
        for name, value in zip(objectives, values, strict=True):
            made.append(row(Setting(job.system, condition=name), metric, Estimate(value, count)))
    Results(rows=made).write(job.folder)


def _shares(gradients: Tensor) -> Tensor:
    """``(terms, batch, samples)`` to ``(2, terms)``."""
    norms, whole = gradients.norm(dim=2), gradients.sum(0)
    changed = (whole - gradients).sign() != whole.sign()
    return torch.stack(
        [(norms / norms.sum(0).clamp_min(1e-30)).mean(1), changed.float().mean((1, 2))]
    )
