"""Feature squeezing on BTAS's countermeasures, against attacks on VoxCeleb1's verifiers."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.data.labels import BONAFIDE, SPOOF
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import attack_name
from asvadv.evaluation.outcomes import Row, figure_row, share_figure, spread_figure
from asvadv.evaluation.squeezing import Gates, trade_off_chart
from asvadv.experiment.job import Job
from asvadv.files import read_json, write_json
from asvadv.metrics.curves import Floats, eer
from asvadv.report.results import Results
from asvadv.steps.audio_visual import check_budgets
from asvadv.steps.screening import Scores, Screening, Transfer

__all__ = ["detect_malicious"]

_FILE, _FORMAT = "gates.json", 1
_LEAST_ATTACKS = 10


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
    bench = Screening(job, squeezers, max_genuine, seed)
    for part, label in ("dev", BONAFIDE), ("dev", SPOOF), ("test", BONAFIDE):
        bench.add_btas(part, label)
    for part in "dev", "test":
        bench.add_voxceleb(part)
    bench.add_seen_attacks("attacked", seen, seen_attack)
    groups: dict[Transfer, list[Hashable]] = {}
    for names in transfers:
        groups |= bench.add_transfers(names, attack, eps, modalities)
    found = bench.run()
    labelled = [found["dev", label] for label in (BONAFIDE, SPOOF)]
    voxceleb, attacked = found["dev"], found["attacked"]
    genuine = {"BTAS": found["test", BONAFIDE], "VoxCeleb1": found["test"]}
    passed = {case: [found[g] for g in sets if g in found] for case, sets in groups.items()}

    results, all_gates = Results(warnings=_thin_cases(passed)), {}
    if "SYNTHETIC" in bench.verifiers.about.data:
        results.warnings.insert(0, "The verifiers' voices and faces are synthetic.")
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


def _thin_cases(passed: Mapping[Transfer, Sequence[Scores]]) -> list[str]:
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
    system: str, defense: str, attack: str, case: Transfer, sets: Sequence[np.ndarray]
) -> Row:
    figure = spread_figure([100 * float(hits.mean()) for hits in sets], sum(map(len, sets)))
    condition = f"{case.source} to {case.target}, {case.modality}"
    about = {"attack": attack, "defense": defense, "condition": condition, **case._asdict()}
    return figure_row(system, "bypass_pct", figure, **about)
