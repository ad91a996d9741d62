"""What an audit sets beside its attacks: a random change, and the system without its channel."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch

from asvadv.audit.listening import audio_file_of
from asvadv.audit.setup import Audit
from asvadv.corpora.sampling import seed_for
from asvadv.data.audio import read_audio
from asvadv.evaluation import judging
from asvadv.evaluation.batching import shapes_of
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.evasion import EvasionLoss
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite import Suite
from asvadv.experiment.parts import digest_of
from asvadv.threats import Batch, ThreatModel

AS_SENT, RANDOM = "as_sent", "random_control"
NO_CHANNEL, DIGITAL, DIGITAL_THROUGH = "no_channel", "digital", "digital_through_channel"


class Controls:
    """The random control is for threat models whose changes may be large enough to do harm blind,
    and for attackers without gradients. None of these outcomes counts in the worst case."""

    def __init__(self, audit: Audit, run: Run, attacked: Sequence[Outcome]) -> None:
        assert isinstance(run.attack, Suite)
        self._audit, self._threats, self._suite = audit, run.threats, run.attack
        self._attacked = {(each.key, each.setting.eps): each for each in attacked}
        self._clean = {each.key: each for each in audit.clean}
        self._distorts = getattr(audit.system.channel, "distorts", False)
        is_white_box = type(self._suite) is Suite
        self._digital = self._distorts and is_white_box
        has_own_limit = any(not each.needs_budget for each in self._threats)
        self._random = bool(self._threats) and (has_own_limit or not self._suite.takes_gradients)

    def outcomes(self) -> list[Outcome] | None:
        """None if the time ran out, since a part of them would not compare with the attack."""
        if not (self._distorts or self._random) or (self._threats and not self._attacked):
            return []
        audit, keys = self._audit, {key for key, _ in self._attacked} or self._clean.keys()
        order = [each for each in audit.order if each.key in keys]
        found = [(*place, each.score, each.l2) for place, each in self._attacked.items()]
        digest = digest_of([found, self._suite.steps, self._suite.draws])
        parts = audit.passes.gather("controls", digest, audit.examples, order, 1.0, self._work)
        stored = (each for part in parts.values() for piece in part for each in piece)
        made = [Outcome.from_json(each) for each in stored]
        if len({each.key for each in made}) < len(order):
            return None
        if self._random:
            made = [*map(self._as_sent, self._attacked.values()), *made]
        return [each.under(**audit.thresholds) for each in made]

    def _as_sent(self, attacked: Outcome) -> Outcome:
        """Unlike the worst case, it may also mend an error, as the control may."""
        correct = not attacked.fooled and (attacked.clean_correct or self._audit.system.binary)
        return attacked._replace(correct=correct).under(attack=AS_SENT)

    def _work(self, singles: Sequence[Batch]) -> list[Any]:
        found: list[Outcome] = []
        if self._distorts:
            with self._audit.system.without_channel():
                bare = self._audit.traits.batching.verdicts(self._audit.system, singles)
            found += [each.under(attack=NO_CHANNEL) for each in bare]
        for threat in self._threats:
            if self._random:
                sent = [self._at_random(threat, each) for each in singles]
                found += self._judged(RANDOM, threat, singles, sent)
            if self._digital:
                found += self._digital_outcomes(threat, singles, bare)
        return [each.as_json() for each in found]

    def _at_random(self, threat: ThreatModel, single: Batch) -> torch.Tensor:
        key, clean = single.examples[0].key, single.inputs["audio"]
        file = audio_file_of(self._audit, self._threats, self._attacked[key, threat.eps])
        torch.manual_seed(seed_for(self._audit.seed, f"{RANDOM} {key}"))
        return threat.at_random(single, torch.from_numpy(read_audio(file))[None].to(clean))

    def _digital_outcomes(
        self, threat: ThreatModel, singles: Sequence[Batch], bare: Sequence[Outcome]
    ) -> Iterator[Outcome]:
        """The suite's opening in full: stopped at the threshold, next to none would survive."""
        system, traits, sent = self._audit.system, self._audit.traits, {}
        loss = EvasionLoss(system, traits.scale, self._suite.penalty)
        attack = self._suite.opening(objective=loss, precision=traits.tuning.precision)

        def send(group: Sequence[Batch]) -> None:
            torch.manual_seed(((joined := Batch.join(group)).seeds or [0])[0])
            for each in joined.with_inputs(threat.send(system, attack, joined)).split():
                sent[each.examples[0].key] = each.inputs["audio"]

        with system.without_channel():
            traits.batching.verified(system, singles).in_groups(singles, shapes_of, send)
            judge = partial(self._judged, threat=threat, singles=singles)
            wavs = [sent[each.examples[0].key] for each in singles]
            alone = judge(DIGITAL, sent=wavs, clean=bare)
        yield from alone
        yield from judge(DIGITAL_THROUGH, sent=wavs)

    def _judged(
        self,
        name: str,
        threat: ThreatModel,
        singles: Sequence[Batch],
        sent: Sequence[torch.Tensor],
        clean: Sequence[Outcome] = (),
    ) -> list[Outcome]:
        system = self._audit.system
        changed = [e.with_inputs({"audio": wavs}) for e, wavs in zip(singles, sent, strict=True)]
        clean = clean or [self._clean[each.examples[0].key] for each in singles]
        found = self._audit.traits.batching.verdicts(system, changed, clean)
        setting = judging.setting_of(system, threat, name)
        return [
            judging.measured([outcome], setting, single.inputs, {"audio": wavs})[0]
            for outcome, single, wavs in zip(found, singles, sent, strict=True)
        ]
