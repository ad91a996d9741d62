"""From a system's response to outcomes. No attack judges itself."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.objectives import Goal, SignedMargin
from asvadv.channels.held_out import unseen_conditions
from asvadv.corpora.sampling import seed_for
from asvadv.errors import AsvadvError
from asvadv.evaluation.outcomes import CLEAN, Outcome, Setting
from asvadv.evaluation.system import Response, System
from asvadv.threats import Batch, ThreatModel
from asvadv.threats.batch import Inputs
from asvadv.user_code import blamed_on

# Of the logits' spread: what differs by less is rounding.
TOLERANCE = 1e-3


def setting_of(system: System, threat: ThreatModel | None = None, attack: str = CLEAN) -> Setting:
    """The ``condition`` names a threat model that is not the default, and the channel."""
    names = threat.name if threat else "", getattr(system.channel, "name", "")
    eps, condition = threat.eps if threat else 0.0, ", ".join(filter(None, names)) or None
    return Setting(system.name, attack, system.defense_name, eps, condition, 0)


@torch.no_grad()
def respond(system: System, batch: Batch, draw: str | None = None, check: bool = True) -> Response:
    """``draw`` names the random draw, for a system that has any; None goes on with the last."""
    key = batch.examples[0].key
    if draw is not None and batch.seed is not None:
        torch.manual_seed(seed_for(batch.seed, draw))
    with unseen_conditions(), blamed_on(f"the model fails on '{key}'"):
        response = system.respond(batch.inputs, batch.lengths)
    logits = [system.logits(response.outputs), response.transformed_logits]
    if check and not all(each is None or each.isfinite().all() for each in logits):
        raise AsvadvError(f"the outputs of '{system.name}' for '{key}' are not finite")
    rows = len(batch.examples)  # which may share one recording, and so one row
    return Response(*(t if t is None else t.expand(rows, *t.shape[1:]) for t in response))  # type: ignore[arg-type]


def verdict(system: System, single: Batch, check: bool = True) -> Response:
    """The response to one example, on a random draw of its own that no attack sees."""
    return respond(system, single, f"verdict {single.examples[0].key}", check)


def judge(
    system: System, batch: Batch, response: Response, clean: Sequence[Outcome] = ()
) -> list[Outcome]:
    """The batch's outcomes. Give the ``clean`` ones if it has been attacked."""

    def scores(logits: Tensor) -> list[float]:
        return [score + system.threshold for score in (logits[:, 1] - logits[:, 0]).tolist()]

    outputs, nothing = response.outputs.cpu(), [None] * len(batch.examples)
    logits, labels = system.logits(outputs), torch.tensor([each.label for each in batch.examples])
    # A label that the model has no output for is refused by the first attack.
    known = Goal(labels.clamp_max(logits.shape[1] - 1))
    columns = (
        torch.where(logits.isnan().any(1), labels, logits.argmax(1)).tolist(),
        (~system.passes(outputs)).tolist(),
        scores(logits),
        SignedMargin()(logits, known).tolist(),
        nothing if response.distance is None else response.distance.tolist(),
        nothing if response.transformed_logits is None else scores(response.transformed_logits),
        nothing if response.parts is None else response.parts.tolist(),
    )
    found, setting = [], setting_of(system)
    for example, before, *values in zip(batch.examples, clean or nothing, *columns, strict=True):
        answer, flagged, score, margin, distance, after, parts = values
        fooled = answer != example.label and not flagged
        if before:
            # An attack cannot mend an error; but a score file has each attack's own last score.
            correct = not fooled and (before.correct or system.binary)
        else:
            # To flag a clean input is right only where it should be refused anyway.
            correct = (system.binary and example.label == 0) if flagged else not fooled
            before = Outcome(setting, example.key, correct, correct, example.label)
            before = before.with_speakers_of(example)
            before = before._replace(clean_flagged=flagged, clean_answer=answer, clean_score=score)
        decided = before._replace(correct=correct, fooled=fooled, flagged=flagged, answer=answer)
        seen = {"score": score, "margin": margin, "distance": distance, "transformed_score": after}
        found.append(decided._replace(parts=parts, **seen))
    return found


def judge_clean(system: System, batch: Batch) -> tuple[list[Outcome], Tensor | None]:
    """Each recording's outcomes alone; and the whole batch's outputs, if they are the same."""
    singles = batch.split() if len(batch.inputs["audio"]) > 1 else [batch]
    pairs = [(each, respond(system, each, each.examples[0].utterance)) for each in singles]
    alone = torch.cat([response.outputs for _, response in pairs])
    outputs = batch_outputs(system, batch, alone) if len(singles) > 1 else alone
    return [outcome for pair in pairs for outcome in judge(system, *pair)], outputs


def judge_attacked(
    system: System, batch: Batch, sent: Inputs, clean: Sequence[Outcome], fooled: Tensor | None
) -> list[Outcome]:
    """``fooled`` is the system's own verdict, where the gradient loop has it already."""
    if fooled is None:
        return judge(system, batch := batch.with_inputs(sent), respond(system, batch), clean)
    pairs = ((each, fell or each.fooled) for each, fell in zip(clean, fooled.tolist(), strict=True))
    unknown: dict[str, Any] = dict.fromkeys(("answer", "score", "margin"))
    return [o._replace(correct=not fell, fooled=fell, **unknown) for o, fell in pairs]


def measured(found: list[Outcome], setting: Setting, clean: Inputs, sent: Inputs) -> list[Outcome]:
    """In a setting, whose eps may be one for each; with the size of the first modality's change."""
    name = next(iter(sent))
    change, signal = (sent[name] - clean[name]).flatten(1), clean[name].flatten(1).norm(dim=1)
    sizes = torch.stack([change.abs().amax(1), change.norm(dim=1), signal], 1).tolist()
    budgets = setting.eps if isinstance(setting.eps, tuple) else [setting.eps] * len(found)
    outcomes, settings = [], [setting._replace(eps=eps) for eps in budgets]
    for each, own, (linf, l2, norm) in zip(found, settings, sizes, strict=True):
        # A ratio of decibel values, or of pixels, means nothing.
        snr = 20 * math.log10(norm / l2) if clean[name].ndim == 2 and norm * l2 else None
        outcomes.append(each._replace(setting=own, linf=linf, l2=l2, snr_db=snr))
    return outcomes


@torch.no_grad()
def batch_outputs(
    system: System, batch: Batch, alone: Tensor, tolerance: float = TOLERANCE
) -> Tensor | None:
    """The outputs for a whole batch; None unless each row is what that example gives ``alone``."""
    if batch.lengths is not None and not system.takes_lengths:
        return None
    expected = system.logits(alone)
    try:
        outputs = system(batch.inputs, batch.lengths)
        shift = (system.logits(outputs) - expected).abs().max()
        if shift <= tolerance * (expected.amax(1) - expected.amin(1)).max():
            return outputs
        # A random system's rows can be held only to its own spread.
        spread = system.logits(outputs - system(batch.inputs, batch.lengths)).abs().max()
    except Exception:  # a model may refuse a batch in any way; alone, its errors are shown
        return None
    return outputs if shift <= 3 * spread else None
