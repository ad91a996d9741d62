"""Detecting adversarial trials, and the adaptive attack on the detector."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from asvadv import metrics
from asvadv.attacks import Attack, GradientAttack, UndetectedTrial
from asvadv.corpora.trials import balanced_sample
from asvadv.data.audio import LSB
from asvadv.defenses import ParallelWaveGAN, ScoreDifferenceDetector
from asvadv.defenses.detector import false_alarms
from asvadv.defenses.straight_through import has_gradient
from asvadv.errors import AsvadvError
from asvadv.evaluation.charts import histogram_chart, roc_chart
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.metrics import Estimate
from asvadv.evaluation.outcomes import WORST_CASE, Outcome, Setting, by_setting, write_outcomes
from asvadv.evaluation.rows import Row, row, rows
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job
from asvadv.loaders.experiment import read_threshold
from asvadv.models.clips import BOUNDS
from asvadv.report.results import Results
from asvadv.steps.evaluate import running, verification
from asvadv.steps.evaluate.running import Ensemble
from asvadv.steps.evaluate.verification import in_lsb, non_adaptive_run, trial_examples
from asvadv.steps.runtime import choose_device, watch_named_files
from asvadv.tasks.asv import as_examples
from asvadv.threats import Batch
from asvadv.threats.batch import Inputs

__all__ = ["detect", "evade"]

_THRESHOLDS_FILE = "thresholds.json"
_MIN_ALARMS = 10


def detect(
    job: Job,
    transform: nn.Module | None,
    rates: Sequence[float],
    attack: Attack,
    eps_lsb: Sequence[int],
    max_trials: int | None,
    batch_size: int,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Set thresholds on genuine development trials, and try them on the test trials.

    With no ``transform``, it is the vocoder that was trained under this detector's name.
    """
    system, detector = _with_detector(job, transform, channel)
    watch_named_files(job, "transform")
    dev, test = (trial_examples(job, name, seed) for name in ("dev", "test"))
    sample = replace(test, examples=as_examples(balanced_sample(test.data.trials, max_trials)))
    run = non_adaptive_run(system, attack, eps_lsb, threat)
    plans = [([Run([system])], each, each.by_utterance()) for each in (dev, test)]
    held_out, genuine, attacked = running.gather(
        job, *plans, ([run], sample, sample.by_utterance(batch_size)), dev=lambda: dev
    )
    results = Results(warnings=_calibrate(detector, held_out, len(dev.by_utterance()), rates))
    detector.save_thresholds(job.folder / _THRESHOLDS_FILE)
    # As a defence, the transform is scored in place of the audio.
    clean = {each.key: _transformed(each, system.threshold) for each in genuine}
    outcomes = [_transformed(o, system.threshold, clean[o.key]) for o in (*genuine, *attacked)]
    verification.write_trial_outcomes(job, outcomes, test.data.trials)
    distances = {s: np.array([o.distance for o in own]) for s, own in by_setting(outcomes).items()}
    plain, *others = distances
    for setting, own in by_setting(outcomes).items():
        results.rows += rows(own, ["eer_pct"])
        for rate, limit in detector.thresholds.items():
            flagged = (o._replace(flagged=(o.distance or 0) > limit).under(fpr=rate) for o in own)
            results.rows += rows(flagged, ["false_positive_pct", "detection_rate_pct"])
        if setting != plain:
            area = metrics.auc(distances[setting], distances[plain])
            results.rows.append(row(setting, "auc", Estimate(area, len(own))))
    title, results.rows = f"{job.system} + {job.detector}", in_lsb(results.rows)
    results.warnings += _missed_rates(title, results.rows)
    by_budget = {f"eps {s.eps / LSB:.0f}/32768": distances[s] for s in others}
    results.charts = [
        roc_chart(title, distances[plain], by_budget),
        histogram_chart(title, {"genuine": distances[plain], **by_budget}),
    ]
    results.write(job.folder)


def evade(
    job: Job,
    transform: nn.Module | None,
    fpr: float,
    unaware: Attack,
    aware: Attack,
    penalty: float,
    safety: float,
    draws: int,
    ensemble: Ensemble,
    eps_lsb: Sequence[int],
    max_trials: int | None,
    batch_size: int,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """How often each attack both flips a right decision and goes undetected.

    Unless it has its own objective, the adaptive attack ``aware`` aims at the share ``safety`` of
    the detector's threshold, over so many ``draws`` of the transform. Each attack is judged on a
    fresh draw. The suite then takes the trials that neither got through, for the worst case.
    """
    system, detector = _with_detector(job, transform, channel)
    detector.load_thresholds(job.input(f"detect/{job.system}/{job.detector}") / _THRESHOLDS_FILE)
    if fpr not in detector.thresholds:
        note = f"No adaptive attack on the detector was run: there is no threshold for FPR {fpr:g}."
        return Results(warnings=[note]).write(job.folder)
    # Without a gradient the attacker would be blind to the transform, and the detector flattered.
    if not has_gradient(detector.transform, 0.1 * torch.randn(1, 16000, device=choose_device(job))):
        raise AsvadvError(
            f"no gradient passes through the transform of '{job.detector}', so it cannot be "
            "attacked fairly: wrap it in asvadv.defenses.StraightThrough"
        )
    system.max_distance, test = detector.threshold(fpr), trial_examples(job, "test", seed)
    trials, stored = test.data.trials, test.embeddings[job.system]
    clean = verification.scored(Setting(job.system), trials, stored, system.threshold)
    right = [trial for trial, each in zip(trials, clean, strict=True) if each.correct]
    test = replace(test, examples=as_examples(balanced_sample(right, max_trials)))
    if not test.examples:
        raise AsvadvError(
            "the verifier gets no target or no nontarget trial right: train it longer"
        )
    [aware] = running.named_attacks([aware]).values()
    if isinstance(aware, GradientAttack) and not aware.has_own_objective:
        objective = UndetectedTrial(system.threshold, safety * system.max_distance, penalty)
        aware = aware.replace(objective=objective, stop_when_fooled=True)
    adaptive = verification.lsb_run(system, aware, eps_lsb, threat, "aware")
    if isinstance(getattr(aware, "objective", None), UndetectedTrial):
        adaptive.surrogate = _BeforeAndAfter(system, draws)
    threats = running.budgeted(threat, [eps * LSB for eps in eps_lsb], bounds=BOUNDS)
    runs = [non_adaptive_run(system, unaware, eps_lsb, threat), adaptive]
    runs += running.suite_runs(ensemble, system, threats, survivors_only=True)
    plan, dev = (
        (runs, test, test.by_utterance(batch_size)),
        partial(trial_examples, job, "dev", seed),
    )
    [found] = running.gather(job, plan, dev=dev)
    outcomes = [each.under(fpr=fpr) for each in running.with_worst_case(found)]
    write_outcomes(job.folder, outcomes)
    made = rows(outcomes, ["success_pct", "undetected_success_pct"])
    made = [r for r in made if (r["attack"], r["metric"]) != (WORST_CASE, "success_pct")]
    Results(rows=in_lsb(made), warnings=running.suite_warnings(found)).write(job.folder)


class _BeforeAndAfter(System):
    """Gives an attack what ``UndetectedTrial`` needs: the score, and those after the transform."""

    def __init__(self, system: System, draws: int) -> None:
        if draws < 1:
            raise AsvadvError(f"the transform must be drawn at least once, not {draws} times")
        super().__init__(system.model, system.name, binary=True, channel=system.channel)
        self.transform: Any = system.detector
        self.draws = draws

    def for_attack(self, batch: Batch) -> Any:
        return self._scores, batch

    def _scores(self, inputs: Inputs) -> Tensor:
        wavs = self.received(inputs)["audio"]
        versions = [wavs, *(self.transform(wavs) for _ in range(self.draws))]
        return torch.stack([self._logits({**inputs, "audio": v}, None)[:, 1] for v in versions], 1)


def _with_detector(
    job: Job, transform: nn.Module | None, channel: Any
) -> tuple[System, ScoreDifferenceDetector]:
    """The system, and the keeper of its detector's thresholds."""
    if transform is None:
        transform = ParallelWaveGAN.load(job.input(f"train_vocoder/{job.detector}") / "public")
    parts = {"detector": transform, "defense_name": job.detector}
    threshold, channel = (
        read_threshold(job.input(f"score/{job.system}")),
        running.channel_of(job, channel),
    )
    system = verification.trained_verifier(
        job, threshold=threshold or 0.0, channel=channel, **parts
    )
    return system, ScoreDifferenceDetector(system, transform)


def _transformed(outcome: Outcome, threshold: float, clean: Outcome | None = None) -> Outcome:
    score = outcome.transformed_score or 0.0
    found = Outcome.of_score(outcome.setting, outcome.key, outcome.label or 0, score, threshold)
    kept = {name: getattr(outcome, name) for name in ("linf", "l2", "snr_db", "distance")}
    clean = clean or found
    return found._replace(
        clean_correct=clean.correct, clean_answer=clean.answer, clean_score=clean.score, **kept
    )


def _missed_rates(title: str, found: Sequence[Row]) -> list[str]:
    missed = [
        f"{row['value']:.1f} % for {100 * row['fpr']:g} %"
        for row in found
        if row["metric"] == "false_positive_pct" and row["ci95"][0] > 2 * 100 * row["fpr"]
    ]
    note = f"{title} flags far more genuine test trials than it was set for: {', '.join(missed)}."
    return [note] if missed else []


def _calibrate(
    detector: ScoreDifferenceDetector,
    dev: Sequence[Outcome],
    utterances: int,
    rates: Sequence[float],
) -> list[str]:
    """Set the thresholds, and give the warnings that they call for."""
    warnings = []
    for rate in rates:
        alarms = false_alarms(rate, len(dev))
        if 0 < rate < 1 and not alarms:
            warnings.append(
                f"{len(dev)} development trials are too few for FPR {rate:g}, so it is left out."
            )
            continue
        detector.calibrate(np.array([each.distance for each in dev]), [rate])
        if alarms < _MIN_ALARMS:
            warnings.append(
                f"The threshold for FPR {rate:g} rests on {alarms} of {len(dev)} development "
                f"trials, from {utterances} utterances: too few to be precise. See the FPR reached."
            )
    return warnings
