"""Embedding, scoring and attacking verification trials with no defence."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from numpy.typing import ArrayLike

from asvadv import metrics
from asvadv.attacks import Attack, GradientAttack, TrialScore
from asvadv.corpora.trials import balanced_sample
from asvadv.data import DataDir, FeatureStore, Trial
from asvadv.data.ark import Array
from asvadv.data.audio import LSB
from asvadv.errors import AsvadvError
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.metrics.scores import by_class, min_dcf
from asvadv.evaluation.outcomes import Outcome, Setting, by_setting, write_outcomes
from asvadv.evaluation.rows import Row, rows
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job
from asvadv.files import file_name, write_json, write_text
from asvadv.loaders.experiment import THRESHOLD_FILE, THRESHOLD_FORMAT, find_threshold, load_encoder
from asvadv.models.clips import BOUNDS
from asvadv.report.results import Results
from asvadv.steps.evaluate import running
from asvadv.steps.evaluate.running import Ensemble
from asvadv.steps.prepare.features import write_stores
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import choose_device
from asvadv.tasks.asv import CLASSES, as_examples
from asvadv.threats.whole_lsb import WholeLsb

__all__ = ["attack_trials", "score_trials"]

Embeddings = Mapping[str, Array]


def score_trials(job: Job, p_target: float) -> None:
    """Store the embeddings, score the test trials, and set the threshold at dev's EER."""
    verifier, device = trained_verifier(job), choose_device(job)
    names = ["dev", "test"] if (job.input("data") / "dev").is_dir() else ["test"]
    sets = {name: prepared(job, name) for name in names}

    def embedding(name: str, key: str) -> ArrayLike:
        wavs = torch.from_numpy(sets[name].load_audio(key))[None].to(device)
        return verifier.embed({"audio": wavs})[0].cpu().numpy()

    stores = write_stores(job, sets, embedding, {"system": job.system})
    threshold = set_threshold(job, sets["dev"], stores["dev"]) if "dev" in sets else 0.0
    outcomes = scored(Setting(job.system), sets["test"].trials, stores["test"], threshold)
    write_trial_outcomes(job, outcomes, sets["test"].trials)
    found = rows(outcomes, ["eer_pct", partial(min_dcf, p_target=p_target)])
    Results(rows=in_lsb(found)).write(job.folder)


def attack_trials(
    job: Job,
    attack: Attack,
    eps_lsb: Sequence[int],
    ensemble: Ensemble,
    max_trials: int | None,
    batch_size: int,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """The EER under ``attack`` at each budget, in steps of 16-bit audio; and the worst case."""
    threshold = find_threshold(job.options.exp_dir, job.system) or 0.0
    system = trained_verifier(job, threshold=threshold, channel=running.channel_of(job, channel))
    test = trial_examples(job, "test", seed)
    trials = balanced_sample(test.data.trials, max_trials)
    test = replace(test, examples=as_examples(trials))
    runs = [non_adaptive_run(system, attack, eps_lsb, threat)]
    threats = running.budgeted(threat, [eps * LSB for eps in eps_lsb], bounds=BOUNDS)
    plan = runs + running.suite_runs(ensemble, system, threats), test, test.by_utterance(batch_size)
    [found] = running.gather(job, plan, dev=partial(trial_examples, job, "dev", seed))
    outcomes = running.with_worst_case(found)
    write_trial_outcomes(job, outcomes, trials)
    warnings = running.suite_warnings(found)
    Results(rows=in_lsb(rows(outcomes, ["eer_pct"])), warnings=warnings).write(job.folder)


def against_bare(verifier: System, attack: Attack) -> tuple[Attack, System]:
    """The attack, on the score unless it has its own objective; and the bare verifier."""
    if isinstance(attack, GradientAttack) and not attack.has_own_objective:
        attack = attack.replace(objective=TrialScore())
    # TrialScore brings its own threshold, and other objectives expect it at 0.
    threshold = (
        0.0 if isinstance(getattr(attack, "objective", None), TrialScore) else verifier.threshold
    )
    parts: dict[str, Any] = {"threshold": threshold, "channel": verifier.channel}
    return attack, System(verifier.model, verifier.name, binary=True, **parts)


def non_adaptive_run(system: System, attack: Any, eps_lsb: Sequence[int], threat: Any) -> Run:
    [(name, attack)] = running.named_attacks([attack]).items()
    attack, bare = against_bare(system, attack)
    return replace(lsb_run(system, attack, eps_lsb, threat, name), surrogate=bare)


def lsb_run(system: System, attack: Attack, eps_lsb: Sequence[int], threat: Any, name: str) -> Run:
    """Unless another threat model is given, the change is whole steps of 16-bit audio."""
    if not eps_lsb or not all(isinstance(eps, int) and eps >= 1 for eps in eps_lsb):
        raise AsvadvError(
            f"eps_lsb must list whole steps of 16-bit audio, such as [5, 10]; not {list(eps_lsb)}"
        )
    if isinstance(attack, GradientAttack):
        if attack.eps != 0:
            raise AsvadvError("the attack's own eps is not used: leave it 0, and set eps_lsb")
        step = attack.step_size
        if isinstance(step, float) and step * attack.steps < max(eps_lsb) * LSB:
            raise AsvadvError(
                f"{attack.steps} steps of {step / LSB:g}/32768 cannot reach {max(eps_lsb)}/32768: "
                "give the attack more steps, or longer ones"
            )
    budgets = [eps * LSB for eps in eps_lsb]
    threats = (
        running.budgeted(threat, budgets)
        if threat
        else [WholeLsb().replace(eps=e) for e in budgets]
    )
    return Run([system], attack, threats, running.named(attack, name))


def scored(
    setting: Setting,
    trials: Sequence[Trial],
    enrolled: Embeddings,
    threshold: float = 0.0,
    tested: Embeddings | None = None,
) -> list[Outcome]:
    """From stored embeddings, which have norm 1."""
    enrolled = dict(enrolled)
    tested = enrolled if tested is None else dict(tested)
    cosines = (float(enrolled[trial.enrol] @ tested[trial.test]) for trial in trials)
    pairs = zip(as_examples(trials), cosines, strict=True)
    return [Outcome.of_score(setting, e.key, e.label, cosine, threshold) for e, cosine in pairs]


def set_threshold(job: Job, dev: DataDir, embeddings: Embeddings) -> float:
    rate, threshold = metrics.eer(*by_class(scored(Setting(job.system), dev.trials, embeddings)))
    write_json(job.folder / THRESHOLD_FILE, {"format": THRESHOLD_FORMAT, "threshold": threshold})
    job.say(f"development EER {100 * rate:.2f} %, at the threshold {threshold:.4f}")
    return threshold


def trained_verifier(job: Job, **parts: Any) -> System:
    system = System(
        load_encoder(job.input(f"train/{job.system}")), job.system, binary=True, **parts
    )
    if system.frame_rate:
        raise AsvadvError(f"{job.system} takes video: name it in --av-systems, not in --systems")
    return system.to(choose_device(job)).eval()


def trial_examples(job: Job, name: str, seed: int) -> ExampleSet:
    data, device = prepared(job, name), choose_device(job)
    store = FeatureStore.open(job.input(f"score/{job.system}") / name, {"system": job.system})
    stored = {job.system: store}
    return ExampleSet(data, as_examples(data.trials), CLASSES, "", device, seed, embeddings=stored)


def in_lsb(found: Sequence[Row]) -> list[Row]:
    return [row | {"eps_lsb": round(row["eps"] / LSB)} for row in found]


def write_trial_outcomes(job: Job, outcomes: Sequence[Outcome], trials: Sequence[Trial]) -> None:
    """The outcomes, and a score file for each setting, in the order of ``trials``."""
    write_outcomes(job.folder, outcomes)
    for setting, own in by_setting(outcomes).items():
        scores, steps = {each.key: each.score for each in own}, round(setting.eps / LSB)
        lines = (
            f"{e.enrol} {e.utterance} {'target' if e.label else 'nontarget'} {scores[e.key]!r}\n"
            for e in as_examples(trials)
            if e.key in scores
        )
        name = f"{setting.attack}.eps_lsb{steps}" if steps else setting.attack
        write_text(job.folder / "scores" / f"{file_name(name)}.txt", "".join(lines))
