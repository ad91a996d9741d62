"""Embedding, scoring and attacking verification trials with no defence."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike

from asvadv import metrics
from asvadv.attacks import Attack, GradientAttack, TrialScore
from asvadv.corpora.trials import balanced_sample
from asvadv.data import DataDir, FeatureStore, Trial
from asvadv.data.ark import Array
from asvadv.data.audio import LSB, read_audio
from asvadv.errors import AsvadvError
from asvadv.evaluation.audio import audio_file
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.metrics.scores import min_dcf
from asvadv.evaluation.outcomes import Outcome, Setting, by_class, by_setting
from asvadv.evaluation.rows import Row, rows
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job, job_settings
from asvadv.experiment.settings import Section
from asvadv.files import file_name, write_json, write_text
from asvadv.loaders.experiment import THRESHOLD_FILE, THRESHOLD_FORMAT, find_threshold, load_encoder
from asvadv.steps.evaluate.running import Ensemble, Scenario, with_worst_case
from asvadv.steps.prepare.features import write_stores
from asvadv.steps.preparing import prepared
from asvadv.tasks.asv import CLASSES, as_examples, trial_key
from asvadv.threats.base import Model, ThreatModel
from asvadv.threats.batch import Batch, Inputs
from asvadv.threats.whole_lsb import WholeLsb

__all__ = ["attack_trials", "score_trials"]

Embeddings = Mapping[str, Array]


def score_trials(job: Job, p_target: float) -> None:
    """Score a verifier's clean test trials by cosine, and report the EER and minDCF.

    ``p_target`` is minDCF's target prior. The step leaves the embeddings, a score file and, if
    there is a development set, the threshold at its EER.
    """
    scenario = Trials(job, 0)
    verifier, device = scenario.system(), scenario.device
    names = ["dev", "test"] if (job.input("data") / "dev").is_dir() else ["test"]
    sets = {name: prepared(job, name) for name in names}

    def embedding(name: str, key: str) -> ArrayLike:
        wavs = torch.from_numpy(sets[name].load_audio(key))[None].to(device)
        return verifier.embed({"audio": wavs})[0].cpu().numpy()

    stores = write_stores(job, sets, embedding, {"system": job.system})
    threshold = set_threshold(job, sets["dev"], stores["dev"]) if "dev" in sets else 0.0
    outcomes = scored(Setting(job.system), sets["test"], stores["test"], threshold)
    write_score_files(job, outcomes, sets["test"].trials)
    scenario.write(outcomes, rows(outcomes, ["eer_pct", partial(min_dcf, p_target=p_target)]))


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
    save_audio: bool = False,
) -> None:
    """Attack the test side of a verifier's trials; report the EER at each budget and write scores.

    ``eps_lsb`` lists the budgets in LSB of 16-bit audio, and the attack's own ``eps`` must be 0.
    ``max_trials`` takes a sample, half of it target trials. The worst case also counts the attack
    suite; ``ensemble`` sizes it, or is None to leave it out. ``save_audio`` keeps the audio of
    ``attack`` as Kaldi data dirs, which the detectors then reuse.
    """
    scenario = Trials(job, seed, channel, threat)
    test, threshold = scenario.examples("test"), find_threshold(job.options.exp_dir, job.system)
    system = scenario.system(threshold or 0.0)
    trials = balanced_sample(test.data.trials, max_trials)
    runs = [against_bare(scenario.lsb_run(system, attack, eps_lsb), system)]
    runs += scenario.suite(ensemble, system, [eps * LSB for eps in eps_lsb])
    test = replace(test, examples=as_examples(trials, test.data))
    keep = scenario.keeper(lambda each: _setting_name(each.setting)) if save_audio else None
    plan = runs, test, test.by_utterance(batch_size)
    outcomes = with_worst_case(*scenario.gather(plan, keep=keep))
    scenario.finish_audio(test, binary=True)
    write_score_files(job, outcomes, trials)
    scenario.write(outcomes, rows(outcomes, ["eer_pct"]))


class Trials(Scenario):
    def system(self, threshold: float = 0.0, **parts: Any) -> System:
        name, parts = self.job.system, {"threshold": threshold, "channel": self.channel, **parts}
        system = System(load_encoder(self.job.input(f"train/{name}")), name, binary=True, **parts)
        if system.frame_rate:
            raise AsvadvError(f"{name} takes video: name it in --av-systems, not in --systems")
        return system.to(self.device).eval()

    def examples(self, part: str) -> ExampleSet:
        data, name = prepared(self.job, part), self.job.system
        stored = {name: FeatureStore.open(self.job.input(f"score/{name}") / part, {"system": name})}
        more: dict[str, Any] = {"device": self.device, "seed": self.seed, "embeddings": stored}
        return ExampleSet(data, as_examples(data.trials, data), CLASSES, **more)

    def lsb_run(self, system: System, attack: Any, eps_lsb: Sequence[int]) -> Run:
        """Unless another threat model is given, the change is whole steps of 16-bit audio."""
        if not eps_lsb or not all(isinstance(eps, int) and eps >= 1 for eps in eps_lsb):
            wanted = "whole steps of 16-bit audio, such as [5, 10]"
            raise AsvadvError(f"eps_lsb must list {wanted}; not {list(eps_lsb)}")
        if isinstance(attack, GradientAttack) and attack.eps != 0:
            raise AsvadvError("the attack's own eps is not used: leave it 0, and set eps_lsb")
        step = attack.step_size if isinstance(attack, GradientAttack) else None
        if isinstance(step, float) and step * attack.steps < max(eps_lsb) * LSB:
            raise AsvadvError(
                f"{attack.steps} steps of {step / LSB:g}/32768 cannot reach {max(eps_lsb)}/32768: "
                "give the attack more steps, or longer ones"
            )
        run = self.run([system], attack, [eps * LSB for eps in eps_lsb])
        whole = [WholeLsb().replace(eps=threat.eps) for threat in run.threats]
        return run if self.threat.name else replace(run, threats=whole)

    def from_saved_audio(self, run: Run) -> Run:
        """Spare the attack at each budget where the job ``attack`` ran it alike, and saved it."""
        job, name, threats = self.job, f"attack/{self.job.system}", []
        if job.why_unusable(name) or self.threat.name:
            return run
        ours, theirs = job_settings(job.folder), job_settings(job.options.exp_dir / name)
        for key in "attack", "max_trials", "seed", "channel", "threat":
            if Section(key, ours.node.get(key)).flat() != Section(key, theirs.node.get(key)).flat():
                return run
        for threat in run.threats:
            setting = Setting(job.system, max(run.names.values()), eps=threat.eps)
            folder = job.options.exp_dir / name / "audio" / file_name(_setting_name(setting))
            if folder.is_dir():
                job.input(name)
                threat = _Saved().replace(eps=threat.eps, folder=folder)
            threats.append(threat)
        return replace(run, threats=threats)

    def write(self, outcomes: Iterable[Outcome], rows: list[Row]) -> None:
        super().write(outcomes, [row | {"eps_lsb": round(row["eps"] / LSB)} for row in rows])


def against_bare(run: Run, verifier: System) -> Run:
    """Made against the verifier alone; on its score, unless the attack has its own objective."""
    attack = run.attack
    if isinstance(attack, GradientAttack) and not attack.has_own_objective:
        attack = attack.replace(objective=TrialScore())
    bare = System(verifier.model, verifier.name, binary=True, channel=verifier.channel)
    # TrialScore brings its own threshold, and other objectives expect the decision at 0.
    if not isinstance(getattr(attack, "objective", None), TrialScore):
        bare.threshold = verifier.threshold
    return replace(run, attack=attack, surrogate=bare)


def scored(
    setting: Setting, data: DataDir, store: Any, threshold: float = 0.0, tests: Any = None
) -> list[Outcome]:
    """The data's trials, from stored embeddings of norm 1; the test sides may have their own."""
    enrolled = dict(store)
    tested = enrolled if tests is None else dict(tests)
    cosines = (float(enrolled[trial.enrol] @ tested[trial.test]) for trial in data.trials)
    return [
        Outcome.of_score(setting, each.key, each.label, cosine, threshold).with_speakers_of(each)
        for each, cosine in zip(as_examples(data.trials, data), cosines, strict=True)
    ]


def set_threshold(job: Job, dev: DataDir, embeddings: Embeddings) -> float:
    rate, threshold = metrics.eer(*by_class(scored(Setting(job.system), dev, embeddings)))
    write_json(job.folder / THRESHOLD_FILE, {"format": THRESHOLD_FORMAT, "threshold": threshold})
    job.say(f"development EER {100 * rate:.2f} %, at the threshold {threshold:.4f}")
    return threshold


def write_score_files(job: Job, outcomes: Sequence[Outcome], trials: Sequence[Trial]) -> None:
    """One for each setting, in the order of ``trials``."""
    for setting, own in by_setting(outcomes).items():
        scores = {each.key: each.score for each in own}
        pairs = ((trial, scores.get(trial_key(trial))) for trial in trials)
        kinds = {True: "target", False: "nontarget"}
        lines = (f"{a} {b} {kinds[same]} {s!r}\n" for (a, b, same), s in pairs if s is not None)
        write_text(job.folder / f"scores/{file_name(_setting_name(setting))}.txt", "".join(lines))


def _setting_name(setting: Setting) -> str:
    steps = round(setting.eps / LSB)
    return f"{setting.attack}.eps_lsb{steps}" if steps else setting.attack


class _Saved(ThreatModel):
    """Sends the audio that an earlier job saved in ``folder``."""

    folder: Path

    def perturb(self, model: Model, attack: Attack, batch: Batch) -> Inputs:
        files = (audio_file(self.folder, each.key) for each in batch.examples)
        return {"audio": torch.stack([torch.from_numpy(read_audio(file)) for file in files])}
