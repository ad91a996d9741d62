"""Feature squeezing against attacks on the countermeasure itself, which need no verifier."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from asvadv import metrics
from asvadv.attacks import Attack
from asvadv.corpora.sampling import batched, in_turn, shuffled
from asvadv.data import FRAME_RATE
from asvadv.data.labels import BONAFIDE, CM_CLASSES
from asvadv.defenses.detector import false_alarms
from asvadv.defenses.screen import Screen
from asvadv.errors import AsvadvError, suggest
from asvadv.evaluation.evaluate import Run, evaluate
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import by_class
from asvadv.evaluation.rows import rows
from asvadv.evaluation.system import Response, System
from asvadv.evaluation.system.base import detector_margin
from asvadv.experiment.job import Job, job_settings
from asvadv.loaders.experiment import load_run
from asvadv.models.clips import BOUNDS
from asvadv.steps.evaluate.btas.gates import defense_name
from asvadv.steps.evaluate.running import Ensemble, Scenario, with_worst_case
from asvadv.steps.evaluate.verifiers import MODALITIES, check_budgets
from asvadv.steps.prepare.btas import utterance_table
from asvadv.steps.train.btas import clips_for
from asvadv.tasks.speakers import with_speakers
from asvadv.threats import Example
from asvadv.threats.batch import Inputs

__all__ = ["attack_spoofs"]


def attack_spoofs(
    job: Job,
    squeezers: Mapping[str, nn.Module],
    fpr: float,
    attack: Attack,
    aware: Attack,
    eps: Sequence[float],
    ensemble: Ensemble,
    max_spoofs: int,
    max_genuine: int,
    batch_size: int,
    seed: int,
    kinds: Sequence[str] = (),
) -> None:
    """Attack spoofs to get them past a countermeasure, with and without feature squeezing.

    It reports the shares of attacked spoofs and of genuine clips that the system's first training
    run accepts. On development data, the countermeasure's threshold is set at the EER, and the
    detector's at the false-positive rate ``fpr``. ``squeezers`` holds the detector's transform for
    each modality.

    ``attack`` is non-adaptive, whereas ``aware`` and the attack suite, which ``ensemble`` sizes,
    know the detector. All change the audio and any video, within each L-inf budget in ``eps``.
    ``kinds`` names the spoofing attacks to use, if not all.
    """
    check_budgets([attack, aware], eps)
    if min(max_spoofs, max_genuine) < 1 or not 0 < fpr < 1:
        raise AsvadvError("max_spoofs and max_genuine must be 1 or more, and fpr between 0 and 1")
    scenario = _Spoofs(job, seed, kinds)
    screen = Screen(scenario.model, squeezers).to(scenario.device)
    bare, guarded = _Squeezing(screen, job.system), _Squeezing(screen, job.system, fpr)
    dev = scenario.sample("dev", max_genuine, max_genuine)
    held_out = evaluate([Run([guarded])], dev, batched(dev.examples, 1))
    distances = np.array([each.distance for each in held_out if each.label])
    if not false_alarms(fpr, len(distances)):
        note = f"{len(distances)} genuine development clips are too few for FPR {fpr:g}."
        scenario.results.warnings.append(note)
        return scenario.write([], [])
    screen.calibrate(distances, [fpr])
    bare.threshold = guarded.threshold = metrics.eer(*by_class(held_out))[1]
    guarded.max_distance = screen.threshold(fpr)
    changed = {"modalities": MODALITIES["both" if screen.frame_rate else "audio"]}
    runs = [
        Run([bare, guarded]),
        scenario.run([bare, guarded], attack, eps, bounds=BOUNDS, **changed),
    ]
    adaptive = scenario.run([guarded], aware, eps, bounds=BOUNDS, **changed)
    runs.append(replace(adaptive, names={n: f"{name}_aware" for n, name in adaptive.names.items()}))
    for system in bare, guarded:
        runs += scenario.suite(ensemble, system, eps, survivors=True, **changed)
    genuine, spoofs = (
        scenario.sample("test", max_genuine, 0),
        scenario.sample("test", 0, max_spoofs),
    )
    plans = (runs[:1], genuine), (runs, spoofs)
    clean, attacked = scenario.gather(
        *((r, own, batched(own.examples, batch_size)) for r, own in plans)
    )
    attacked = with_worst_case(attacked)
    made = rows(clean, ["genuine_accepted_pct"]) + rows(attacked, ["bypass_pct"])
    scenario.write([*clean, *attacked], made)


class _Spoofs(Scenario):
    def __init__(self, job: Job, seed: int, kinds: Sequence[str]) -> None:
        super().__init__(job, seed)
        self.kinds = kinds
        folder = job.input(f"train/{job.system}")
        self.model, self.seconds = load_run(folder), job_settings(folder).node["seconds"]

    def sample(self, part: str, genuine: int, spoofs: int) -> ExampleSet:
        """The beginnings of so many clips. The spoofs take the spoofing attacks in turn."""
        clips, kinds = clips_for(self.job, self.model, part), dict[Any, list[str]]()
        attacks = utterance_table(self.job, part, "utt2attack")
        for key in shuffled((each.id for each in clips.data), self.seed):
            kinds.setdefault(clips.data[key].label != BONAFIDE and attacks[key], []).append(key)
        chosen = [Example(key, key, 1) for key in kinds.pop(False, [])[:genuine]]
        for name in (name for name in self.kinds if name not in kinds):
            raise AsvadvError(f"{part} has no spoofs of the kind '{name}'; {suggest(name, kinds)}")
        wanted = in_turn(kinds[name] for name in self.kinds or kinds)
        chosen += [Example(key, key, 0) for key in wanted[:spoofs]]
        found = ExampleSet(clips.data, with_speakers(chosen, clips.data), list(CM_CLASSES))
        more: dict[str, Any] = {"crops": clips.crops, "max_seconds": self.seconds}
        return replace(found, device=self.device, seed=self.seed, **more)


class _Squeezing(System):
    """The countermeasure of a ``Screen``; with an ``fpr``, behind its detector."""

    def __init__(self, screen: Screen, name: str, fpr: float | None = None) -> None:
        super().__init__(None, name, binary=True)
        self.screen, self.verifies = screen, False
        self.frame_rate = screen.frame_rate and FRAME_RATE
        if fpr:
            self.stages, self.defense_name = 1, defense_name(fpr)

    def respond(self, inputs: Inputs, lengths: Tensor | None = None) -> Response:
        clip = {name: values for name, values in inputs.items() if name in BOUNDS}
        if not self.stages:
            odds = self.screen.log_odds(clip)
            return Response(torch.stack([0 * odds, odds - self.threshold], 1).float())
        distance, odds = self.screen.scores(clip).unbind(1)
        outputs = 0 * odds, odds - self.threshold, detector_margin(distance, self.max_distance)
        return Response(torch.stack(outputs, 1).float(), distance)
