"""Embedding, scoring and attacking verification trials with no defence."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from asvadv import metrics
from asvadv.attacks import GradientAttack
from asvadv.corpora.trials import balanced_sample
from asvadv.data import FeatureStore, Trial
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import attack_name
from asvadv.evaluation.ensemble import Limit
from asvadv.evaluation.outcomes import LSB, WORST_CASE
from asvadv.evaluation.targets import Guarded, Target
from asvadv.evaluation.trial_rows import Cell, by_kind
from asvadv.evaluation.verification import Adversary, TrialBench, trial_key
from asvadv.experiment.job import Job
from asvadv.files import file_name, read_json, write_json, write_text
from asvadv.metrics.curves import Floats
from asvadv.models import Verifier
from asvadv.report.results import Results
from asvadv.steps.encoder_training import load_verifier
from asvadv.steps.features import write_stores
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import choose_device
from asvadv.steps.sharing import by_test_side, in_order, joined
from asvadv.steps.worst_cases import Auditor, Effort, doubts

__all__ = ["attack_trials", "score_trials"]

_THRESHOLD_FILE, _THRESHOLD_FORMAT = "threshold.json", 1


def score_trials(job: Job, p_target: float) -> None:
    """Store the embeddings, score the test trials, and set the threshold at dev's EER."""
    verifier, device = trained_verifier(job), choose_device(job)
    names = ["dev", "test"] if (job.input("data") / "dev").is_dir() else ["test"]
    sets = {name: prepared(job, name) for name in names}

    def embedding(name: str, key: str) -> ArrayLike:
        wavs = torch.from_numpy(sets[name].load_audio(key))[None].to(device)
        return verifier.embed(wavs)[0].cpu().numpy()

    stores = write_stores(job, sets, embedding, {"system": job.system})
    cosines = {name: TrialBench(d, stores[name]).cosines(d.trials) for name, d in sets.items()}
    if "dev" in sets:
        set_threshold(job, cosines["dev"], sets["dev"].trials)
    scores, trials = cosines["test"], sets["test"].trials
    cell = Cell(job.system)
    write_scores(job, cell, trials, scores)
    cost = metrics.min_dcf(*by_kind(scores, trials), p_target=p_target)
    figure = {"value": round(cost, 6), "n": len(trials), "p_target": p_target}
    Results(rows=[cell.eer(scores, trials), cell.row("min_dcf", figure)]).write(job.folder)


def attack_trials(
    job: Job,
    attack: GradientAttack,
    eps_lsb: Sequence[int],
    ensemble: Effort,
    max_trials: int | None,
    batch_size: int,
    seed: int,
) -> None:
    """The EER under ``attack`` at each budget, in steps of 16-bit audio; and the worst case."""
    verifier, bench = trained_verifier(job), trial_bench(job, "test", batch_size, seed)
    trials = balanced_sample(bench.data.trials, max_trials)
    attacks = at_budgets(Cell(job.system), attack, eps_lsb)
    threshold = find_threshold(job.options.exp_dir, job.system) or 0.0
    system = Guarded(verifier.encoder, threshold=threshold)
    target = Target(system, accepts=True, scored=True, seed=seed)
    limits = [Limit(cell.eps_lsb * LSB) for cell in attacks]

    def work(part: list[Trial]) -> tuple[list[Any], list[Any]]:
        """For each trial, its score under each attack, and then in each worst case."""
        columns = [
            bench.scores(verifier, part, Adversary(each, verifier))[0] for each in attacks.values()
        ]
        auditor = Auditor(ensemble)
        found = auditor.attack(job.system, target, part, bench.sample, limits)
        by_trial = {(each.key, each.eps): each for each in found}
        for limit, scores in zip(limits, list(columns), strict=True) if found else ():
            worst = [
                threshold + by_trial[trial_key(trial), limit.eps].worse(score - threshold)
                for trial, score in zip(part, scores, strict=True)
            ]
            columns.append(np.array(worst))
        return np.transpose(columns).tolist(), auditor.notes

    scored, notes = zip(*job.gather(by_test_side(trials), work), strict=True)
    cells = [*attacks, *(replace(cell, attack=WORST_CASE) for cell in attacks)]
    attacked = dict(zip(cells, in_order(trials, scored).T, strict=False))
    for cell, scores in attacked.items():
        write_scores(job, cell, trials, scores)
    rows = [cell.eer(scores, trials) for cell, scores in attacked.items()]
    Results(rows=rows, warnings=doubts(joined(notes))).write(job.folder)


def at_budgets(
    cell: Cell, attack: GradientAttack, eps_lsb: Sequence[int], name: str = ""
) -> dict[Cell, GradientAttack]:
    if not eps_lsb or not all(isinstance(eps, int) and eps >= 1 for eps in eps_lsb):
        raise AsvadvError(
            f"eps_lsb must list whole steps of 16-bit audio, such as [5, 10]; not {list(eps_lsb)}"
        )
    if attack.eps != 0:
        raise AsvadvError("the attack's own eps is not used: leave it 0, and set eps_lsb")
    step = attack.step_size
    if isinstance(step, float) and step * attack.steps < max(eps_lsb) * LSB:
        raise AsvadvError(
            f"{attack.steps} steps of {step / LSB:g}/32768 cannot reach {max(eps_lsb)}/32768: "
            "give the attack more steps, or longer ones"
        )
    label = attack_name(name or type(attack).__name__.lower(), attack)
    return {
        Cell(cell.system, cell.defense, label, eps): attack.replace(eps=eps * LSB)
        for eps in eps_lsb
    }


def set_threshold(job: Job, scores: Floats, dev_trials: Sequence[Trial]) -> float:
    rate, threshold = metrics.eer(*by_kind(scores, dev_trials))
    write_json(job.folder / _THRESHOLD_FILE, {"format": _THRESHOLD_FORMAT, "threshold": threshold})
    job.say(f"development EER {100 * rate:.2f} %, at the threshold {threshold:.4f}")
    return threshold


def trained_verifier(job: Job) -> Verifier:
    verifier = load_verifier(job.input(f"train/{job.system}"), choose_device(job))
    if verifier.frame_rate:
        raise AsvadvError(f"{job.system} takes video: name it in --av-systems, not in --systems")
    return verifier


def trial_bench(job: Job, name: str, batch_size: int, seed: int) -> TrialBench:
    data = prepared(job, name)
    embeddings = FeatureStore.open(job.input(f"score/{job.system}") / name, {"system": job.system})
    return TrialBench(data, embeddings, batch_size, seed, choose_device(job))


def read_threshold(folder: Path) -> float:
    """The verifier accepts scores above it."""
    return read_json(folder / _THRESHOLD_FILE, _THRESHOLD_FORMAT)["threshold"]


def find_threshold(exp_dir: Path, system: str) -> float | None:
    """A system's threshold, if a stage has set one."""
    folders = (exp_dir / step / system for step in ("score", "score_av"))
    return next((read_threshold(f) for f in folders if (f / _THRESHOLD_FILE).exists()), None)


def write_scores(job: Job, cell: Cell, trials: Sequence[Trial], scores: Floats) -> None:
    name = f"{cell.attack}.eps_lsb{cell.eps_lsb}" if cell.eps_lsb else cell.attack
    lines = (
        f"{enrol} {test} {'target' if same else 'nontarget'} {score!r}\n"
        for (enrol, test, same), score in zip(trials, scores.tolist(), strict=True)
    )
    write_text(job.folder / "scores" / f"{file_name(name)}.txt", "".join(lines))
