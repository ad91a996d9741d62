"""From a system's response to outcomes. No attack judges itself."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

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
    names = [threat.name if threat else "", getattr(system.channel, "name", "")]
    condition = ", ".join(filter(None, names)) or None
    return Setting(
        system.name, attack, system.defense_name, threat.eps if threat else 0.0, condition, 0
    )


@torch.no_grad()
def respond(system: System, batch: Batch, draw: str | None = None, check: bool = True) -> Response:
    """``draw`` names the random draw, for a system that has any; None goes on with the last."""
    key = batch.examples[0].key
    if draw is not None and batch.seed is not None:
        torch.manual_seed(seed_for(batch.seed, draw))
    with blamed_on(f"the model fails on '{key}'"):
        response = system.respond(batch.inputs, batch.lengths)
    logits = [system.logits(response.outputs), response.transformed_logits]
    if check and not all(each is None or each.isfinite().all() for each in logits):
        raise AsvadvError(f"the outputs of '{system.name}' for '{key}' are not finite")
    return response


def verdict(system: System, single: Batch, check: bool = True) -> Response:
    """The response to one example, on a random draw of its own that no attack sees."""
    return respond(system, single, f"verdict {single.examples[0].key}", check)


def judge(
    system: System, batch: Batch, response: Response, clean: Sequence[Outcome] = ()
) -> list[Outcome]:
    """The batch's outcomes. Give the ``clean`` ones if it has been attacked."""

    def scores(logits: Tensor) -> list[float]:
        return [score + system.threshold for score in (logits[:, 1] - logits[:, 0]).tolist()]

    logits, nothing = system.logits(response.outputs), [None] * len(batch.examples)
    columns = (
        torch.where(logits.isnan().any(1), batch.labels, logits.argmax(1)).tolist(),
        (~system.passes(response.outputs)).tolist(),
        scores(logits),
        nothing if response.distance is None else response.distance.tolist(),
        nothing if response.transformed_logits is None else scores(response.transformed_logits),
    )
    found = []
    for example, before, *values in zip(batch.examples, clean or nothing, *columns, strict=True):
        answer, flagged, score, distance, transformed = values
        fooled = answer != example.label and not flagged
        # To flag a clean input is right only where it should be refused anyway.
        correct = (system.binary and example.label == 0) if flagged and not before else not fooled
        first = Outcome(setting_of(system), example.key, correct, correct, example.label)
        first = before or first._replace(
            clean_flagged=flagged, clean_answer=answer, clean_score=score
        )
        # An attack cannot mend an error; but a score file has each attack's own last score.
        correct &= first.clean_correct or system.binary
        seen = {"distance": distance, "transformed_score": transformed, "score": score}
        found.append(
            first._replace(correct=correct, fooled=fooled, flagged=flagged, answer=answer, **seen)
        )
    return found


def with_sizes(outcomes: Sequence[Outcome], clean: Inputs, sent: Inputs) -> list[Outcome]:
    """With the size of the change to the first modality of ``sent``; for audio, its SNR too."""
    name = next(iter(sent))
    change, signal = (sent[name] - clean[name]).flatten(1), clean[name].flatten(1).norm(dim=1)
    sizes = torch.stack([change.abs().amax(1), change.norm(dim=1), signal.expand(len(change))], 1)
    is_waveform = clean[name].ndim == 2  # a ratio of decibel values, or of pixels, means nothing
    return [
        outcome._replace(
            linf=linf,
            l2=l2,
            snr_db=20 * math.log10(norm / l2) if is_waveform and norm * l2 else None,
        )
        for outcome, (linf, l2, norm) in zip(outcomes, sizes.tolist(), strict=True)
    ]


@torch.no_grad()
def batch_outputs(system: System, batch: Batch, alone: Tensor) -> Tensor | None:
    """The outputs for a whole batch; None unless each row is what that example gives ``alone``."""
    if batch.lengths is not None and not system.takes_lengths:
        return None
    expected = system.logits(alone)
    try:
        outputs = system(batch.inputs, batch.lengths)
        shift = (system.logits(outputs) - expected).abs().max()
        if shift <= TOLERANCE * (expected.amax(1) - expected.amin(1)).max():
            return outputs
        # A random system's rows can be held only to its own spread.
        spread = system.logits(outputs - system(batch.inputs, batch.lengths)).abs().max()
    except Exception:  # a model may refuse a batch in any way; alone, its errors are shown
        return None
    return outputs if shift <= 3 * spread else None
