"""Putting genuine and attacked clips, which are costly to make, before every countermeasure."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.corpora.pairs import Pair
from asvadv.corpora.sampling import spread
from asvadv.data import FRAME_RATE
from asvadv.data.excerpts import Clips
from asvadv.defenses.screen import Screen
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import single_eps
from asvadv.evaluation.impersonation import forge
from asvadv.evaluation.squeezing import screened
from asvadv.experiment.job import Job
from asvadv.experiment.parts import in_parts
from asvadv.metrics.curves import Floats
from asvadv.models.clips import frame_rate_of, with_mouths
from asvadv.steps.audio_visual import each_pair
from asvadv.steps.btas_training import clips_for, load_run
from asvadv.steps.runtime import choose_device
from asvadv.steps.sharing import joined
from asvadv.steps.verifiers import Verifiers

# Each countermeasure's (utterances, 2) distances and log-odds.
Scores = dict[str, Floats]
# One clip's, and which of its task's groups they belong to.
_Found = list[tuple[int, dict[str, list[float]]]]


class Transfer(NamedTuple):
    source: str
    target: str
    modality: str
    eps: float


class Screening:
    """Each ``add`` names groups of clips, and ``run`` gives each group's scores under its name."""

    def __init__(self, job: Job, squeezers: Mapping[str, nn.Module], most: int, seed: int) -> None:
        self._job, self._most, self._seed = job, most, seed
        self._device = choose_device(job)
        self._tasks: list[tuple[Sequence[Hashable], Callable[[], _Found]]] = []
        self.verifiers = Verifiers(job)
        trained = {system: job.optional_input(f"train/{system}") for system in job.systems()}
        self._models = {name: load_run(folder) for name, folder in trained.items() if folder}
        if not self._models:
            raise AsvadvError("no countermeasure is trained; start from an earlier --stage")
        self.screens = {
            name: Screen(model, squeezers).to(self._device).eval()
            for name, model in self._models.items()
        }

    def add_btas(self, part: str, label: str) -> None:
        """The group ``(part, label)``."""
        for name, model in self._models.items():
            clips = clips_for(self._job, model, part)
            keys = [utterance.id for utterance in clips.data if utterance.label == label]
            self._add_clips((part, label), clips, keys, {name: self.screens[name]}, dict)

    def add_voxceleb(self, part: str) -> None:
        """The group ``part``."""
        clips = self.verifiers.clips(part)
        self._add_clips(part, clips, [u.id for u in clips.data], self.screens, with_mouths)

    def add_seen_attacks(self, group: str, seen: Sequence[str], attack: GradientAttack) -> None:
        clips = self.verifiers.clips("dev")
        judges = [self.verifiers.judge(system, "dev") for system in seen]

        def forgeries(pair: Pair) -> _Found:
            clip, found = clips.whole(pair.candidate, self._device), []
            for judge in judges:
                aims, [modality] = judge.enrolments([pair.template]), judge.modalities(["both"])
                made = forge(judge.verifier, clip, aims, attack, [single_eps(attack)], modality)
                found.append((0, screened(self.screens, with_mouths(made.seen_at(FRAME_RATE)))))
            return found

        self._add_pairs([group], joined(self.verifiers.pairs("dev")), forgeries)

    def add_transfers(
        self,
        names: Sequence[str],
        attack: GradientAttack,
        eps: Sequence[float],
        modalities: Sequence[str],
    ) -> dict[Transfer, list[Hashable]]:
        """From a source to a target: for each case, a group for each set of accepted attacks."""
        source, target = (self.verifiers.judge(name, "test") for name in names)
        clips, usable = self.verifiers.clips("test"), source.modalities(modalities)
        cases = [Transfer(source.name, target.name, each, size) for each in usable for size in eps]

        def forgeries(pair: Pair) -> _Found:
            clip, found = clips.whole(pair.candidate, self._device), []
            aims = source.enrolments([pair.template] * len(eps))
            for place, modality in enumerate(usable):
                made = forge(source.verifier, clip, aims, attack, eps, modality)
                seen = made.seen_at(frame_rate_of(target.verifier))
                for row in np.flatnonzero(target.accepts(seen, pair.template)).tolist():
                    shown = with_mouths(made.row(row).seen_at(FRAME_RATE))
                    found.append((place * len(eps) + row, screened(self.screens, shown)))
            return found

        sets = self.verifiers.pairs("test")
        for number, pairs in enumerate(sets):
            self._add_pairs([(case, number) for case in cases], pairs, forgeries)
        return {case: [(case, number) for number in range(len(sets))] for case in cases}

    def run(self) -> dict[Hashable, Scores]:
        """A group with no clip is left out."""
        rows: dict[Hashable, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        results = self._job.gather(self._tasks, lambda task: task[1]())
        for (groups, _), found in zip(self._tasks, results, strict=True):
            for place, by_system in found:
                for system, scores in by_system.items():
                    rows[groups[place]][system].append(scores)
        return {
            group: {system: np.array(each) for system, each in by_system.items()}
            for group, by_system in rows.items()
        }

    def _add_clips(
        self,
        group: Hashable,
        clips: Clips,
        keys: Sequence[str],
        screens: Mapping[str, Screen],
        shown: Callable[[Any], Any],
    ) -> None:
        def work(part: Sequence[str]) -> _Found:
            return [(0, screened(screens, shown(clips.whole(key, self._device)))) for key in part]

        self._tasks += [([group], partial(work, p)) for p in in_parts(spread(keys, self._most))]

    def _add_pairs(
        self, groups: Sequence[Hashable], pairs: Sequence[Pair], forgeries: Callable[[Pair], _Found]
    ) -> None:
        def work(part: Sequence[Pair]) -> _Found:
            return joined(each_pair(part, forgeries, self._seed))

        self._tasks += [(groups, partial(work, part)) for part in in_parts(pairs)]
