"""Putting genuine and attacked clips, which are costly to make, before every countermeasure."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from asvadv.corpora.sampling import spread
from asvadv.data import FRAME_RATE
from asvadv.data.excerpts import Clips
from asvadv.data.labels import BONAFIDE
from asvadv.defenses.screen import Screen
from asvadv.errors import AsvadvError
from asvadv.evaluation.evaluate import Run, evaluate
from asvadv.evaluation.examples import ExampleSet, Groups
from asvadv.evaluation.outcomes import Outcome, Setting
from asvadv.experiment.job import Job
from asvadv.experiment.parts import in_parts
from asvadv.loaders.experiment import load_run
from asvadv.models.clips import Clip, with_mouths
from asvadv.steps.runtime import choose_device
from asvadv.steps.train.btas import clips_for
from asvadv.threats.frames import delivered


class Screening:
    """Each ``add`` names a set of clips, and ``run`` gives each set's outcomes by countermeasure.

    An outcome's ``score`` is the log-odds of bona fide; ``Gates`` makes the decision later.
    """

    def __init__(self, job: Job, squeezers: Mapping[str, nn.Module], max_clips: int) -> None:
        self._job, self._max_clips, self._device = job, max_clips, choose_device(job)
        self._tasks: list[tuple[str, Callable[[], list[Outcome]]]] = []
        trained = {system: job.optional_input(f"train/{system}") for system in job.systems()}
        self._models = {name: load_run(folder) for name, folder in trained.items() if folder}
        if not self._models:
            raise AsvadvError("no countermeasure is trained; start from an earlier --stage")
        self.screens = {
            name: Screen(model, squeezers).to(self._device).eval()
            for name, model in self._models.items()
        }

    def add_btas(self, name: str, part: str, label: str) -> None:
        for system, model in self._models.items():
            clips = clips_for(self._job, model, part)
            keys = [utterance.id for utterance in clips.data if utterance.label == label]
            self._add_clips(name, "BTAS", clips, keys, int(label == BONAFIDE), [system], dict)

    def add_voxceleb(self, name: str, clips: Clips) -> None:
        keys = [utterance.id for utterance in clips.data]
        self._add_clips(name, "VoxCeleb1", clips, keys, 1, list(self.screens), with_mouths)

    def add_attacks(
        self,
        name: str,
        runs: Sequence[Run],
        examples: ExampleSet,
        groups: Groups,
        accepted_only: bool,
    ) -> None:
        """What each run sends; or, of that, what its verifier accepts."""

        def work(part: Groups) -> list[Outcome]:
            found: list[Outcome] = []

            def keep(outcome: Outcome, sent: Clip) -> None:
                if outcome.fooled or not accepted_only:
                    clip, source = examples.read(outcome.key), outcome.setting.keys()["source"]
                    rate = next(run.source.frame_rate for run in runs if run.source.name == source)
                    shown = with_mouths({**clip, **delivered(clip, sent, rate, FRAME_RATE)})
                    found.extend(self._screened(outcome, shown, list(self.screens)))

            evaluate(runs, examples, part, keep)
            return found

        self._tasks += [(name, partial(work, part)) for part in in_parts(groups)]

    def run(self) -> dict[tuple[str, str], list[Outcome]]:
        """By the name of the set, and the countermeasure."""
        found = defaultdict(list)
        results = self._job.gather(self._tasks, lambda task: [o.as_json() for o in task[1]()])
        for (name, _), stored in zip(self._tasks, results, strict=True):
            for outcome in map(Outcome.from_json, stored):
                found[name, outcome.setting.system].append(outcome)
        return found

    def _add_clips(
        self,
        name: str,
        corpus: str,
        clips: Clips,
        keys: Sequence[str],
        label: int,
        systems: Sequence[str],
        shown: Callable[[Any], Any],
    ) -> None:
        def work(part: Sequence[str]) -> list[Outcome]:
            blanks = (
                Outcome(Setting("", condition=corpus), key, True, True, label) for key in part
            )
            whole = ((each, shown(clips.whole(each.key, self._device))) for each in blanks)
            return [outcome for each in whole for outcome in self._screened(*each, systems)]

        self._tasks += [(name, partial(work, p)) for p in in_parts(spread(keys, self._max_clips))]

    @torch.no_grad()
    def _screened(self, outcome: Outcome, clip: Clip, systems: Sequence[str]) -> list[Outcome]:
        scores = {system: self.screens[system].scores(clip)[0].tolist() for system in systems}
        return [
            outcome._replace(distance=distance, score=odds, clean_score=None).under(system=system)
            for system, (distance, odds) in scores.items()
        ]
