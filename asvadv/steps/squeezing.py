"""Feature squeezing on BTAS's countermeasures, against attacks on VoxCeleb1's verifiers."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import nn
from tqdm import tqdm

from asvadv.attacks import GradientAttack
from asvadv.corpora.sampling import spread
from asvadv.data import FRAME_RATE
from asvadv.data.excerpts import Clips
from asvadv.data.labels import BONAFIDE, SPOOF
from asvadv.defenses.screen import Screen
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import attack_name, single_eps
from asvadv.evaluation.impersonation import forge
from asvadv.evaluation.outcomes import Row, figure_row, share_figure, spread_figure
from asvadv.evaluation.squeezing import Gates, screened, trade_off_chart
from asvadv.experiment.jobs import Job
from asvadv.files import read_json, write_json
from asvadv.metrics.curves import Floats, eer
from asvadv.models.clips import Clip, frame_rate_of, with_mouths
from asvadv.report.results import Results
from asvadv.steps.audio_visual import check_budgets, each_pair
from asvadv.steps.btas_training import clips_for, load_run
from asvadv.steps.runtime import choose_device
from asvadv.steps.verifiers import Verifiers

__all__ = ["detect_malicious"]

_FILE, _FORMAT = "gates.json", 1
_LEAST_ATTACKS = 10
# Each countermeasure's (utterances, 2) distances and log-odds.
_Scores = dict[str, Floats]


class _Transfer(NamedTuple):
    source: str
    target: str
    modality: str
    eps: float


def detect_malicious(
    job: Job,
    squeezers: Mapping[str, nn.Module],
    seen: Sequence[str],
    seen_attack: GradientAttack,
    transfers: Sequence[Sequence[str]],
    attack: GradientAttack,
    eps: Sequence[float],
    modalities: Sequence[str],
    false_rejections: Sequence[float],
    max_genuine: int,
    seed: int,
) -> None:
    """Set thresholds on development data, with ``seen_attack`` through the ``seen`` verifiers.

    Then count what passes of the test set's genuine utterances, and of the attacks that each
    of the ``transfers``, a source and a target, gets past its target. Each system's first run
    is used.
    """
    check_budgets([attack], eps)
    if not seen or max_genuine < 1 or any(len(pair) != 2 for pair in transfers):
        raise AsvadvError("seen must name a verifier, and each of transfers a source and a target")
    bench = _Bench(job, squeezers, max_genuine, seed)
    labelled = [bench.btas("dev", label) for label in (BONAFIDE, SPOOF)]
    voxceleb, attacked = bench.voxceleb("dev"), bench.seen_attacks(seen, seen_attack)
    genuine = {"BTAS": bench.btas("test", BONAFIDE), "VoxCeleb1": bench.voxceleb("test")}
    passed = {
        case: sets
        for source, target in transfers
        for case, sets in bench.transfer(source, target, attack, eps, modalities).items()
    }

    results, all_gates = Results(warnings=bench.warnings() + _thin_cases(passed)), {}
    name = attack_name(type(attack).__name__.lower(), attack)
    for system, screen in bench.screens.items():
        bonafide, spoofs = (scores[system] for scores in labelled)
        dev = np.concatenate([bonafide, voxceleb[system]])
        gates = Gates.set(screen, (bonafide, spoofs), dev, attacked[system], false_rejections)
        all_gates[system] = gates
        if (rate := eer(attacked[system][:, 0], dev[:, 0])[0]) >= 0.5:
            results.warnings.append(
                f"Squeezing moves {system}'s posteriors no more for attacks than for genuine "
                f"speech (development EER {100 * rate:.0f} %), so its detector is of no use."
            )
        for rate in set(false_rejections) - gates.detector_by_frr.keys():
            note = f"{len(dev)} development utterances are too few for the rate {rate:g}."
            results.absorb(Results(warnings=[note]))
        for defense, limit in gates.limits().items():
            for corpus, scores in genuine.items():
                figure = share_figure(gates.passes(scores[system], limit))
                about = {"defense": defense, "condition": corpus}
                results.rows.append(figure_row(system, "genuine_accepted_pct", figure, **about))
            for case, sets in ((case, sets) for case, sets in passed.items() if sets):
                hits = [gates.passes(scores[system], limit) for scores in sets]
                results.rows.append(_bypass_row(system, defense, name, case, hits))
        by_eps: dict[float, list[Floats]] = defaultdict(list)
        for case, sets in passed.items():
            by_eps[case.eps] += [s[system] for s in sets if case.modality == modalities[0]]
        if curves := {budget: np.concatenate(s) for budget, s in sorted(by_eps.items()) if s}:
            everyone = np.concatenate([scores[system] for scores in genuine.values()])
            results.charts.append(trade_off_chart(system, gates, everyone, curves))
    _write_gates(job.folder, all_gates)
    results.write(job.folder)


def read_gates(folder: Path) -> dict[str, Gates]:
    return {
        system: Gates(**stored | {"detector_by_frr": dict(stored["detector_by_frr"])})
        for system, stored in read_json(folder / _FILE, _FORMAT)["systems"].items()
    }


def _write_gates(folder: Path, by_system: Mapping[str, Gates]) -> None:
    stored = {
        system: asdict(gates) | {"detector_by_frr": list(gates.detector_by_frr.items())}
        for system, gates in by_system.items()
    }
    write_json(folder / _FILE, {"format": _FORMAT, "systems": stored})


def _thin_cases(passed: Mapping[_Transfer, Sequence[_Scores]]) -> list[str]:
    counts: dict[str, list[int]] = defaultdict(list)
    for case, sets in passed.items():
        total = sum(len(next(iter(scores.values()))) for scores in sets)
        counts[f"{case.source} to {case.target}"].append(total)
    return [
        f"From {name} the verifier accepts at most {max(found)} attack(s) at any budget: too few "
        "for the shares that pass the countermeasures to mean much."
        for name, found in counts.items()
        if max(found) < _LEAST_ATTACKS
    ]


def _bypass_row(
    system: str, defense: str, attack: str, case: _Transfer, sets: Sequence[np.ndarray]
) -> Row:
    figure = spread_figure([100 * float(hits.mean()) for hits in sets], sum(map(len, sets)))
    condition = f"{case.source} to {case.target}, {case.modality}"
    about = {"attack": attack, "defense": defense, "condition": condition, **case._asdict()}
    return figure_row(system, "bypass_pct", figure, **about)


class _Bench:
    """Puts each clip, which is costly to make, before every countermeasure."""

    def __init__(self, job: Job, squeezers: Mapping[str, nn.Module], most: int, seed: int) -> None:
        self._job, self._most, self._seed = job, most, seed
        self._device = choose_device(job)
        self._verifiers = Verifiers(job)
        trained = {system: job.optional_input(f"train/{system}") for system in job.systems()}
        self._models = {name: load_run(folder) for name, folder in trained.items() if folder}
        if not self._models:
            raise AsvadvError("no countermeasure is trained; start from an earlier --stage")
        self.screens = {
            name: Screen(model, squeezers).to(self._device).eval()
            for name, model in self._models.items()
        }

    def warnings(self) -> list[str]:
        synthetic = "SYNTHETIC" in self._verifiers.about.data
        return ["The verifiers' voices and faces are synthetic."] if synthetic else []

    def btas(self, part: str, label: str) -> _Scores:
        scores: _Scores = {}
        for name, model in self._models.items():
            clips = clips_for(self._job, model, part)
            keys = [utterance.id for utterance in clips.data if utterance.label == label]
            scores |= self._scores(self._read(clips, keys), {name: self.screens[name]})
        return scores

    def voxceleb(self, part: str) -> _Scores:
        clips = self._verifiers.clips(part)
        return self._scores(map(with_mouths, self._read(clips, [u.id for u in clips.data])))

    def seen_attacks(self, seen: Sequence[str], attack: GradientAttack) -> _Scores:
        def forgeries() -> Iterable[Clip]:
            for _, pair in each_pair(self._job, self._verifiers.pairs("dev"), self._seed):
                clip = clips.whole(pair.candidate, self._device)
                for judge in judges:
                    aims, [modality] = judge.enrolments([pair.template]), judge.modalities(["both"])
                    made = forge(judge.verifier, clip, aims, attack, [single_eps(attack)], modality)
                    yield with_mouths(made.seen_at(FRAME_RATE))

        clips = self._verifiers.clips("dev")
        judges = [self._verifiers.judge(system, "dev") for system in seen]
        return self._scores(forgeries())

    def transfer(
        self,
        source_name: str,
        target_name: str,
        attack: GradientAttack,
        eps: Sequence[float],
        modalities: Sequence[str],
    ) -> dict[_Transfer, list[_Scores]]:
        """Set by set, the scores of the attacks that the target accepts."""
        source, target = (
            self._verifiers.judge(name, "test") for name in (source_name, target_name)
        )
        clips = self._verifiers.clips("test")
        found: dict[_Transfer, dict[int, list[dict[str, list[float]]]]] = {
            _Transfer(source_name, target_name, modality, budget): defaultdict(list)
            for modality in source.modalities(modalities)
            for budget in eps
        }
        for number, pair in each_pair(self._job, self._verifiers.pairs("test"), self._seed):
            clip = clips.whole(pair.candidate, self._device)
            aims = source.enrolments([pair.template] * len(eps))
            for modality in source.modalities(modalities):
                made = forge(source.verifier, clip, aims, attack, eps, modality)
                accepted = target.accepts(
                    made.seen_at(frame_rate_of(target.verifier)), pair.template
                )
                for row in np.flatnonzero(accepted).tolist():
                    shown = with_mouths(made.row(row).seen_at(FRAME_RATE))
                    case = _Transfer(source_name, target_name, modality, eps[row])
                    found[case][number].append(screened(self.screens, shown))
        return {case: list(map(_stacked, sets.values())) for case, sets in found.items()}

    def _read(self, clips: Clips, keys: Sequence[str]) -> Iterable[Clip]:
        chosen = tqdm(spread(keys, self._most), leave=False, disable=not self._job.options.progress)
        return (clips.whole(key, self._device) for key in chosen)

    def _scores(self, clips: Iterable[Clip], only: Mapping[str, Screen] | None = None) -> _Scores:
        return _stacked([screened(only or self.screens, clip) for clip in clips])


def _stacked(each: Sequence[Mapping[str, list[float]]]) -> _Scores:
    return {system: np.array([scores[system] for scores in each]) for system in each[0]}
