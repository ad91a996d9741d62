"""Detecting adversarial trials, and the attacker who knows the detector."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from asvadv import metrics
from asvadv.attacks import GradientAttack, UndetectedTrial
from asvadv.corpora.trials import balanced_sample
from asvadv.data import Trial
from asvadv.defenses import ParallelWaveGAN, ScoreDifferenceDetector
from asvadv.defenses.detector import false_alarms
from asvadv.defenses.straight_through import has_gradient
from asvadv.errors import AsvadvError
from asvadv.evaluation.ensemble import Limit
from asvadv.evaluation.outcomes import LSB, WORST_CASE, Row
from asvadv.evaluation.targets import Guarded, Target
from asvadv.evaluation.trial_rows import Cell, histogram_chart, roc_chart, targets_among
from asvadv.evaluation.verification import Adversary, Watched
from asvadv.experiment.job import Job
from asvadv.metrics.curves import Floats
from asvadv.report.results import Results
from asvadv.steps.fitting import watch_named_files
from asvadv.steps.runtime import choose_device
from asvadv.steps.sharing import by_test_side, in_order, joined
from asvadv.steps.verification import (
    at_budgets,
    read_threshold,
    trained_verifier,
    trial_bench,
    write_scores,
)
from asvadv.steps.worst_cases import Auditor, Effort, doubts

__all__ = ["detect", "evade"]

_THRESHOLDS_FILE = "thresholds.json"
_UNDETECTED = "undetected_success_pct"
_LEAST_ALARMS = 10


def detect(
    job: Job,
    transform: nn.Module | None,
    rates: Sequence[float],
    attack: GradientAttack,
    eps_lsb: Sequence[int],
    max_trials: int | None,
    batch_size: int,
    seed: int,
) -> None:
    """Set thresholds on genuine development trials, and try them on the test trials.

    With no ``transform``, it is the vocoder that was trained under this detector's name.
    """
    verifier = trained_verifier(job)
    detector, genuine = _detector(job, verifier, transform), Cell(job.system, job.detector)
    watch_named_files(job, "transform")
    dev, bench = (trial_bench(job, name, batch_size, seed) for name in ("dev", "test"))
    sample = balanced_sample(bench.data.trials, max_trials)
    attacks = at_budgets(genuine, attack, eps_lsb)
    # None stands for the development trials.
    tried: dict[Cell | None, list[Trial]] = {None: dev.data.trials, genuine: bench.data.trials}
    tried.update((cell, sample) for cell in attacks)

    def work(task: tuple[Cell | None, list[Trial]]) -> list[Any]:
        cell, part = task
        if cell is None:
            return dev.scores(detector.distance, part)[0].tolist()
        adversary = Adversary(attacks[cell], verifier) if cell in attacks else None
        return bench.scores(detector.outputs, part, adversary).T.tolist()

    tasks = [(cell, part) for cell, trials in tried.items() for part in by_test_side(trials)]
    found = defaultdict(list)
    for (about, _), scores in zip(tasks, job.gather(tasks, work), strict=True):
        found[about].append(scores)
    results, distances = Results(), {}
    _calibrate(detector, in_order(tried[None], found[None]), tried[None], rates, results.warnings)
    detector.save_thresholds(job.folder / _THRESHOLDS_FILE)
    for cell in genuine, *attacks:
        trials = tried[cell]
        plain, transformed = in_order(trials, found[cell]).T
        write_scores(job, cell, trials, transformed)
        distances[cell] = np.abs(plain - transformed)
        results.rows.append(cell.eer(transformed, trials))
        metric = "detection_rate_pct" if cell in attacks else "false_positive_pct"
        for rate, threshold in detector.thresholds.items():
            results.rows.append(cell.share(metric, distances[cell] > threshold, fpr=rate))
        if cell in attacks:
            area = metrics.auc(distances[cell], distances[genuine])
            results.rows.append(cell.row("auc", {"value": round(area, 6), "n": len(trials)}))
    title = f"{job.system} + {job.detector}"
    results.warnings += _missed_rates(title, results.rows)
    attacked = {cell: distances[cell] for cell in attacks}
    results.charts = [
        roc_chart(title, distances[genuine], attacked),
        histogram_chart(title, distances),
    ]
    results.write(job.folder)


def evade(
    job: Job,
    transform: nn.Module | None,
    fpr: float,
    unaware: GradientAttack,
    aware: GradientAttack,
    penalty: float,
    safety: float,
    draws: int,
    ensemble: Effort,
    eps_lsb: Sequence[int],
    max_trials: int | None,
    batch_size: int,
    seed: int,
) -> None:
    """How often each attacker both flips a right decision and goes undetected.

    The aware attacker aims at the share ``safety`` of the detector's threshold, over so many
    ``draws`` of the transform. It is judged on a fresh draw, as the unaware one is. The
    ensemble then takes the trials that neither got through, for the worst case.
    """
    verifier = trained_verifier(job)
    detector = _detector(job, verifier, transform)
    detector.load_thresholds(job.input(f"detect/{job.system}/{job.detector}") / _THRESHOLDS_FILE)
    if fpr not in detector.thresholds:
        note = f"No attacker who knows the detector was run: there is no threshold for FPR {fpr:g}."
        Results(warnings=[note]).write(job.folder)
        return
    _require_gradient(job, detector)
    limit, threshold = detector.threshold(fpr), read_threshold(job.input(f"score/{job.system}"))
    bench = trial_bench(job, "test", batch_size, seed)
    right = (bench.cosines(bench.data.trials) > threshold) == targets_among(bench.data.trials)
    attackable = [trial for trial, hit in zip(bench.data.trials, right, strict=True) if hit]
    trials = balanced_sample(attackable, max_trials)
    if not trials:
        raise AsvadvError(
            "the verifier gets no target or no nontarget trial right: train it longer"
        )
    objective = UndetectedTrial(threshold, safety * limit, penalty)
    aware = aware.replace(objective=objective, stop_when_fooled=True)
    about = Cell(job.system, job.detector)
    adversaries = {
        cell: Adversary(attack, victim)
        for attacks, victim in (
            (at_budgets(about, unaware, eps_lsb), verifier),
            (at_budgets(about, aware, eps_lsb, "aware"), Watched(detector, draws)),
        )
        for cell, attack in attacks.items()
    }
    system = Guarded(verifier.encoder, None, detector.transform, threshold)
    system.most_distance = limit
    target = Target(system, gates=1, accepts=True, seed=seed)
    worst = {eps: replace(about, attack=WORST_CASE, eps_lsb=eps) for eps in eps_lsb}
    columns = [(cell, name) for cell in adversaries for name in ("success_pct", _UNDETECTED)]
    columns += [(cell, _UNDETECTED) for cell in worst.values()]

    def work(part: list[Trial]) -> tuple[list[Any], list[Any]]:
        """For each trial, a boolean for each of the columns."""
        hits = {column: np.zeros(len(part), dtype=bool) for column in columns}
        for cell, adversary in adversaries.items():
            plain, transformed = bench.scores(detector.outputs, part, adversary)
            hits[cell, "success_pct"] = flipped = (plain > threshold) != targets_among(part)
            hits[cell, _UNDETECTED] = flipped & (np.abs(plain - transformed) <= limit)
            hits[worst[cell.eps_lsb], _UNDETECTED] |= hits[cell, _UNDETECTED]
        auditor, name = Auditor(ensemble), f"{job.system} + {job.detector}"
        for eps, cell in worst.items():
            through = hits[cell, _UNDETECTED]
            left = [trial for trial, hit in zip(part, through, strict=True) if not hit]
            if found := auditor.attack(name, target, left, bench.sample, [Limit(eps * LSB)]):
                through[~through] = [each.fooled for each in found]
        return np.transpose(list(hits.values())).tolist(), auditor.notes

    hits, notes = map(joined, zip(*job.gather(by_test_side(trials), work), strict=True))
    rows = [
        cell.share(metric, events, fpr=fpr)
        for (cell, metric), events in zip(columns, np.transpose(hits), strict=True)
    ]
    Results(rows=rows, warnings=doubts(notes)).write(job.folder)


def _detector(
    job: Job, verifier: nn.Module, transform: nn.Module | None
) -> ScoreDifferenceDetector:
    if transform is None:
        transform = ParallelWaveGAN.load(job.input(f"train_vocoder/{job.detector}") / "public")
    detector = ScoreDifferenceDetector(verifier, transform)
    return detector.to(choose_device(job)).eval()


def _missed_rates(title: str, rows: Sequence[Row]) -> list[str]:
    missed = [
        f"{row['value']:.1f} % for {100 * row['fpr']:g} %"
        for row in rows
        if row["metric"] == "false_positive_pct" and row["ci95"][0] > 2 * 100 * row["fpr"]
    ]
    note = f"{title} flags far more genuine test trials than it was set for: {', '.join(missed)}."
    return [note] if missed else []


def _require_gradient(job: Job, detector: ScoreDifferenceDetector) -> None:
    """Without one the attacker would be blind to the transform, and the detector flattered."""
    if not has_gradient(detector.transform, 0.1 * torch.randn(1, 16000, device=choose_device(job))):
        raise AsvadvError(
            f"no gradient passes through the transform of '{job.detector}', so it cannot be "
            "attacked fairly: wrap it in asvadv.defenses.StraightThrough"
        )


def _calibrate(
    detector: ScoreDifferenceDetector,
    distances: Floats,
    trials: Sequence[Trial],
    rates: Sequence[float],
    warnings: list[str],
) -> None:
    count, utterances = len(distances), len({trial.test for trial in trials})
    for rate in rates:
        alarms = false_alarms(rate, count)
        if 0 < rate < 1 and not alarms:
            warnings.append(
                f"{count} development trials are too few for FPR {rate:g}, so it is left out."
            )
            continue
        detector.calibrate(distances, [rate])
        if alarms < _LEAST_ALARMS:
            warnings.append(
                f"The threshold for FPR {rate:g} rests on {alarms} of {count} development trials, "
                f"from {utterances} utterances: too few to be precise. See the FPR reached."
            )
