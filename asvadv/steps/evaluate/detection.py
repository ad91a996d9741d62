"""Detecting adversarial trials, and the adaptive attack on the detector."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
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
from asvadv.defenses.resynthesis import Resynthesis
from asvadv.defenses.straight_through import has_gradient
from asvadv.errors import AsvadvError
from asvadv.evaluation.charts import histogram_chart, roc_chart
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.metrics import Estimate, estimate, speaker_draws
from asvadv.evaluation.outcomes import WORST_CASE, Outcome, Setting, by_setting
from asvadv.evaluation.rows import Row, clearly_above, row, rows
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job
from asvadv.files import write_json
from asvadv.loaders.experiment import read_threshold
from asvadv.metrics.intervals import auc_interval
from asvadv.report.results import Results
from asvadv.steps.evaluate.running import Ensemble, named, with_worst_case
from asvadv.steps.evaluate.verification import Trials, against_bare, scored, write_score_files
from asvadv.steps.runtime import watch_named_files
from asvadv.tasks.asv import as_examples
from asvadv.threats import Batch
from asvadv.threats.batch import Inputs

__all__ = ["detect", "evade"]

_THRESHOLDS_FILE, _UNDETECTED = "thresholds.json", "undetected_success_pct"
# The first release wrote none, and set its thresholds on audio that was not cut to 16 bits.
_TRANSFORM_FILE = "transform.json"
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
    """Calibrate a detector of adversarial trials, and test it against a non-adaptive attack.

    The detector flags a trial whose score moves far when ``transform`` is applied to its test
    audio. With no ``transform``, it takes the vocoder that was trained under this detector's name.
    A threshold for each false-positive rate in ``rates`` is set on clean development trials, and
    written to ``thresholds.json``.

    ``attack`` runs on at most ``max_trials`` test trials, at each budget in ``eps_lsb`` (in LSB of
    16-bit audio). The step reports the detection rates, the false-positive rates reached, the AUC,
    and the verifier's EER on the transformed audio.
    """
    scenario = Trials(job, seed, channel, threat)
    system, detector = _with_detector(scenario, transform)
    watch_named_files(job, "transform")
    dev, test, results = scenario.examples("dev"), scenario.examples("test"), scenario.results
    trials = balanced_sample(test.data.trials, max_trials)
    sample = replace(test, examples=as_examples(trials, test.data))
    run = against_bare(scenario.lsb_run(system, attack, eps_lsb), system)
    run = scenario.from_saved_audio(run)
    plans = [([Run([system])], each, each.by_utterance()) for each in (dev, test)]
    plans.append(([run], sample, sample.by_utterance(batch_size)))
    held_out, genuine, attacked = scenario.gather(*plans)
    results.warnings += _calibrate(detector, held_out, len(dev.by_utterance()), rates)
    detector.save_thresholds(job.folder / _THRESHOLDS_FILE)
    write_json(job.folder / _TRANSFORM_FILE, {"format": 1, "pcm16": True})
    # As a defence, the transform is scored in place of the audio.
    clean = {each.key: _transformed(each, system.threshold) for each in genuine}
    outcomes = [_transformed(o, system.threshold, clean[o.key]) for o in (*genuine, *attacked)]
    write_score_files(job, outcomes, test.data.trials)
    distances, made = dict[str, Any](), []
    for setting, own in by_setting(outcomes).items():
        label = f"eps {setting.eps / LSB:.0f}/32768" if setting.eps else "genuine"
        distances[label] = np.array([each.distance for each in own])
        made += rows(own, ["eer_pct"])
        for rate, limit in detector.thresholds.items():
            flagged = (o._replace(flagged=(o.distance or 0) > limit).under(fpr=rate) for o in own)
            made += rows(flagged, ["false_positive_pct", "detection_rate_pct"])
        if setting.eps:
            made.append(row(setting, "auc", _auc(own, genuine)))
    title, (plain, *others) = f"{job.system} + {job.detector}", distances.items()
    results.warnings += _missed_rates(title, made)
    results.charts = [roc_chart(title, plain[1], dict(others)), histogram_chart(title, distances)]
    scenario.write(outcomes, made)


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
    """Report how often an attack both flips a verifier's correct decision and escapes the detector.

    The detector has the threshold that ``detect`` set for the false-positive rate ``fpr``. The
    attack ``unaware`` is non-adaptive, and ``aware`` is adaptive. Both run at each budget in
    ``eps_lsb`` (in LSB of 16-bit audio), and are judged on a fresh draw of the ``transform``. For
    the worst case, the attack suite, which ``ensemble`` sizes, takes the trials on which both
    failed.

    Unless it has its own objective, ``aware`` tries to keep the score difference within the share
    ``safety`` of the threshold. ``penalty`` weighs any excess, which is averaged over so many
    ``draws`` of the transform (EOT).
    """
    scenario = Trials(job, seed, channel, threat)
    system, detector = _with_detector(scenario, transform)
    calibrated = job.input(f"detect/{job.system}/{job.detector}")
    detector.load_thresholds(calibrated / _THRESHOLDS_FILE)
    for part in () if (calibrated / _TRANSFORM_FILE).exists() else system.modules():
        if isinstance(part, Resynthesis):
            part.pcm16 = False
    if fpr not in detector.thresholds:
        note = f"No adaptive attack on the detector was run: there is no threshold for FPR {fpr:g}."
        return Results(warnings=[note]).write(job.folder)
    # Without a gradient the attacker would be blind to the transform, and the detector flattered.
    if not has_gradient(detector.transform, 0.1 * torch.randn(1, 16000, device=scenario.device)):
        raise AsvadvError(
            f"no gradient passes through the transform of '{job.detector}', so it cannot be "
            "attacked fairly: wrap it in asvadv.defenses.StraightThrough"
        )
    system.max_distance, test = detector.threshold(fpr), scenario.examples("test")
    trials, stored = test.data.trials, test.embeddings[job.system]
    clean = scored(Setting(job.system), test.data, stored, system.threshold)
    right = [trial for trial, each in zip(trials, clean, strict=True) if each.correct]
    test = replace(test, examples=as_examples(balanced_sample(right, max_trials), test.data))
    if not test.examples:
        raise AsvadvError("the verifier gets no target or no nontarget trial right: train it more")
    if isinstance(aware, GradientAttack) and not aware.has_own_objective:
        objective = UndetectedTrial(system.threshold, safety * system.max_distance, penalty)
        aware = aware.replace(objective=objective, stop_when_fooled=True)
    adaptive = named(scenario.lsb_run(system, aware, eps_lsb), "aware")
    if isinstance(getattr(aware, "objective", None), UndetectedTrial):
        adaptive.surrogate = _BeforeAndAfter(system, draws)
    runs = [against_bare(scenario.lsb_run(system, unaware, eps_lsb), system), adaptive]
    runs += scenario.suite(ensemble, system, [eps * LSB for eps in eps_lsb], survivors=True)
    [found] = scenario.gather((runs, test, test.by_utterance(batch_size)))
    outcomes = [each.under(fpr=fpr) for each in with_worst_case(found)]
    made, unknown = rows(outcomes, ["success_pct", _UNDETECTED]), (WORST_CASE, "success_pct")
    scenario.write(outcomes, [row for row in made if (row["attack"], row["metric"]) != unknown])


class _BeforeAndAfter(System):
    """Gives an attack what ``UndetectedTrial`` needs: the score, and those after the transform."""

    def __init__(self, system: System, draws: int) -> None:
        if draws < 1:
            raise AsvadvError(f"the transform must be drawn at least once, not {draws} times")
        super().__init__(system.model, system.name, binary=True, channel=system.channel)
        self.transform: Any = system.detector
        self.draws = draws

    def for_attack(self, batch: Batch, part: str | None = None) -> Any:
        return self._scores, batch

    def _scores(self, inputs: Inputs) -> Tensor:
        wavs = self.received(inputs)["audio"]
        versions = [wavs, *(self.transform(wavs) for _ in range(self.draws))]
        return torch.stack([self._logits({**inputs, "audio": v}, None)[:, 1] for v in versions], 1)


def _with_detector(scenario: Trials, transform: Any) -> tuple[System, ScoreDifferenceDetector]:
    """The system, and the keeper of its detector's thresholds."""
    job = scenario.job
    if transform is None:
        transform = ParallelWaveGAN.load(job.input(f"train_vocoder/{job.detector}") / "public")
    threshold = read_threshold(job.input(f"score/{job.system}")) or 0.0
    system = scenario.system(threshold, detector=transform, defense_name=job.detector)
    return system, ScoreDifferenceDetector(system, transform)


def _transformed(outcome: Outcome, threshold: float, clean: Outcome | None = None) -> Outcome:
    score = outcome.transformed_score or 0.0
    found = Outcome.of_score(outcome.setting, outcome.key, outcome.label or 0, score, threshold)
    kept = {name: getattr(outcome, name) for name in ("linf", "l2", "snr_db", "distance")}
    found = found.with_speakers_of(outcome)
    first = clean or found
    kept |= {"clean_correct": first.correct, "clean_answer": first.answer}
    return found._replace(clean_score=first.score, flagged=None, **kept)  # each FPR has its own


def _auc(attacked: list[Outcome], genuine: list[Outcome]) -> Estimate:
    high, low = (np.array([each.distance for each in own]) for own in (attacked, genuine))
    draws = speaker_draws(attacked + genuine)
    return estimate(metrics.auc(high, low), len(attacked), auc_interval(high, low, draws), draws)


def _missed_rates(title: str, found: Sequence[Row]) -> list[str]:
    reached = ((r, 100 * r["fpr"]) for r in found if r["metric"] == "false_positive_pct")
    missed = [
        f"{r['value']:.1f} % for {aim:g} %" for r, aim in reached if clearly_above(r, 2 * aim)
    ]
    note = f"{title} flags far more genuine test trials than it was set for: {', '.join(missed)}."
    return [note] if missed else []


def _calibrate(detector: Any, dev: list[Outcome], utterances: int, rates: Any) -> Iterator[str]:
    """Set the thresholds, and give the warnings that they call for."""
    for rate in rates:
        alarms = false_alarms(rate, len(dev))
        if 0 < rate < 1 and not alarms:
            yield f"{len(dev)} development trials are too few for FPR {rate:g}, so it is left out."
            continue
        detector.calibrate(np.array([each.distance for each in dev]), [rate])
        if alarms < _MIN_ALARMS:
            yield (
                f"The threshold for FPR {rate:g} rests on {alarms} of {len(dev)} development "
                f"trials, from {utterances} utterances: too few to be precise. See the FPR reached."
            )
