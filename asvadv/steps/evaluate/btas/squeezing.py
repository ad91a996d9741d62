"""Feature squeezing on BTAS's countermeasures, against attacks on VoxCeleb1's verifiers."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.attacks import Attack
from asvadv.corpora.sampling import spread
from asvadv.data import FRAME_RATE
from asvadv.data.excerpts import Clips
from asvadv.data.labels import BONAFIDE, CM_CLASSES, SPOOF
from asvadv.defenses.screen import Screen
from asvadv.errors import AsvadvError
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome, by_setting
from asvadv.evaluation.rows import rows
from asvadv.evaluation.system import Response, System
from asvadv.experiment.job import Job
from asvadv.loaders.experiment import load_run
from asvadv.metrics import eer
from asvadv.models.clips import Clip, with_mouths
from asvadv.report.results import Results
from asvadv.steps.evaluate.btas.gates import Gates, distances, write_gates
from asvadv.steps.evaluate.running import own_eps
from asvadv.steps.evaluate.verifiers import Impostors, check_budgets
from asvadv.steps.train.btas import clips_for
from asvadv.tasks.speakers import with_speakers
from asvadv.threats import Example

__all__ = ["detect_malicious"]

_MIN_ATTACKS = 10


def detect_malicious(
    job: Job,
    squeezers: Mapping[str, nn.Module],
    seen: Sequence[str],
    seen_attack: Attack,
    transfers: Sequence[Sequence[str]],
    attack: Attack,
    eps: Sequence[float],
    modalities: Sequence[str],
    false_rejections: Sequence[float],
    max_genuine: int,
    seed: int,
) -> None:
    """Calibrate each countermeasure's feature-squeezing detector; test it on attacks on verifiers.

    The detector measures how far the ``squeezers``, a transform for each modality, move the
    posteriors of the countermeasure's first training run. Its thresholds are set on development
    data: one at the EER against ``seen_attack`` on the verifiers in ``seen``, and one for each
    false-positive rate in ``false_rejections``. They are written to ``gates.json``. At most
    ``max_genuine`` genuine utterances are taken from each set of each corpus.

    Each of the ``transfers`` names a source and a target verifier. ``attack`` is made against the
    source, on each of the ``modalities`` and at each L-inf budget in ``eps``. The step reports the
    share that passes detector and countermeasure, both of the attacks that the target accepts and
    of the genuine test utterances.
    """
    check_budgets([attack], eps)
    if not seen or max_genuine < 1 or any(len(pair) != 2 for pair in transfers):
        raise AsvadvError("seen must name a verifier, and each of transfers a source and a target")
    other = Impostors(job, seed, linked=True)
    trained = {system: job.optional_input(f"train/{system}") for system in job.systems()}
    models = {name: load_run(folder) for name, folder in trained.items() if folder}
    if not models:
        raise AsvadvError("no countermeasure is trained; start from an earlier --stage")
    screens = {name: Screen(each, squeezers).to(other.device) for name, each in models.items()}
    faces: list[System] = [_Screened(each, name, with_mouths) for name, each in screens.items()]
    # Each plan under the name of its set of clips, and the rows' condition.
    plans: list[tuple[str, str, Any]] = []
    for part, label in ("dev", BONAFIDE), ("dev", SPOOF), ("test", BONAFIDE):
        for name, model in models.items():
            clips, systems = clips_for(job, model, part), [_Screened(screens[name], name, dict)]
            plan = _plan(systems, clips, label, max_genuine, other.device)
            plans.append((part if label == BONAFIDE else SPOOF, "BTAS", plan))
    for part in "dev", "test":
        clips = Clips.read(other.root / "faces", part)
        plans.append((part, "VoxCeleb1", _plan(faces, clips, None, max_genuine, other.device)))
    dev, test, budget = other.examples("dev"), other.examples("test"), [own_eps(seen_attack)]
    runs = [other.runs(other.system(n), faces, seen_attack, budget, ["both"])[0] for n in seen]
    plans.append(("seen", "", (runs, dev, [[each] for each in dev.examples])))
    for source, target in transfers:
        judges = [other.system(target), *faces]
        runs = other.runs(other.system(source), judges, attack, [tuple(eps)], modalities)
        plans.append(
            ("attacks", target, (runs, test, [[each] * len(eps) for each in test.examples]))
        )
    sets = {pair.candidate: n for n, pairs in enumerate(other.pairs("test")) for pair in pairs}
    found, all_gates, outcomes = defaultdict(list), {}, []
    for (name, about, _), own in zip(plans, other.gather(*(p for *_, p in plans)), strict=True):
        for each in _accepted(own, about, sets) if name == "attacks" else own:
            each = each.under(condition=each.setting.condition or about)
            found[name, each.setting.system].append(each)
    if Results.read(other.root / "data").synthetic:
        other.results.warnings.append("The verifiers' voices and faces are synthetic.")
    for name, screen in screens.items():
        labelled = [o for o in found["dev", name] if o.setting.condition == "BTAS"]
        labelled += found[SPOOF, name]
        genuine, attacked = distances(found["dev", name]), distances(found["seen", name])
        all_gates[name] = gates = Gates.set(screen, labelled, genuine, attacked, false_rejections)
        passed, by_eps = found["attacks", name], defaultdict(list)
        notes = list(_thin_cases(passed, transfers))
        if (rate := eer(attacked, genuine)[0]) >= 0.5:
            notes.append(
                f"Squeezing moves {name}'s posteriors no more for attacks than for genuine "
                f"speech (development EER {100 * rate:.0f} %), so its detector is of no use."
            )
        for rate in set(false_rejections) - gates.detector_by_frr.keys():
            notes.append(f"{len(genuine)} development utterances are too few for FPR {rate:g}.")
        for defense in gates.limits():
            outcomes += [gates.decide(each, defense) for each in (*found["test", name], *passed)]
        for each in (each for each in passed if each.setting.keys()["modality"] == modalities[0]):
            by_eps[each.setting.eps].append(each)
        charts = [gates.chart(name, found["test", name], by_eps)] if by_eps else []
        other.results.absorb(Results(warnings=notes, charts=charts))
    write_gates(job.folder, all_gates)
    other.write(outcomes, rows(outcomes, ["genuine_accepted_pct", "bypass_pct"]))


class _Screened(System):
    """A countermeasure and its detector's distance. ``Gates`` makes the decisions later."""

    def __init__(self, screen: Screen, name: str, shown: Any) -> None:
        super().__init__(None, name, binary=True)
        self.screen, self.shown, self.verifies = screen, shown, False
        self.frame_rate = screen.frame_rate and FRAME_RATE

    def respond(self, inputs: Clip, lengths: Tensor | None = None) -> Response:
        distance, odds = self.screen.scores(self.shown(inputs)).unbind(1)
        return Response(torch.stack([torch.zeros_like(odds), odds], 1), distance)


def _plan(systems: Any, clips: Clips, label: str | None, count: int, device: str) -> Any:
    keys = spread([u.id for u in clips.data if label in (None, u.label)], count)
    examples = ExampleSet(clips.data, [], list(CM_CLASSES), device=device, crops=clips.crops)
    chosen = with_speakers((Example(key, key, int(label != SPOOF)) for key in keys), clips.data)
    return [Run(systems)], examples, [[each] for each in chosen]


def _accepted(found: list[Outcome], target: str, sets: Mapping[str, int]) -> Iterator[Outcome]:
    """The countermeasures' outcomes on the attacks that the verifier accepts, case by case."""
    accepted = {(*o.setting[3:], o.key) for o in found if o.distance is None and o.fooled}
    for each in (o for own in by_setting(found).values() for o in own if o.distance is not None):
        if (*each.setting[3:], each.key) in accepted:
            condition = "{source} to {}, {modality}".format(target, **each.setting.keys())
            yield each._replace(group=sets[each.key]).under(condition=condition, target=target)


def _thin_cases(passed: Sequence[Outcome], transfers: Sequence[Sequence[str]]) -> Iterator[str]:
    cases = [(s.keys(), n) for s, n in Counter(each.setting for each in passed).items()]
    for source, target in transfers:
        counts = (n for keys, n in cases if (keys["source"], keys["target"]) == (source, target))
        if (count := max(counts, default=0)) < _MIN_ATTACKS:
            yield (
                f"From {source} to {target} the verifier accepts at most {count} attack(s) at any "
                "budget: too few for the shares that pass the countermeasures to mean much."
            )
