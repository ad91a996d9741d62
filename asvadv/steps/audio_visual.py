"""Verifiers on the trials that have video: Table 5.1, the negative pairs, and the attack matrix."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from asvadv.attacks import GradientAttack
from asvadv.corpora.pairs import Pair, Sets, draw_sets, read_pairs, write_pairs
from asvadv.corpora.sampling import seed_for
from asvadv.data import DataDir, FeatureStore
from asvadv.data.ark import Array
from asvadv.data.excerpts import Clips
from asvadv.errors import AsvadvError
from asvadv.evaluation.attack_matrix import AttackMatrix
from asvadv.evaluation.impersonation import Judge
from asvadv.evaluation.outcomes import Row, eer_figure, figure_row
from asvadv.evaluation.trial_rows import Cell, by_kind
from asvadv.evaluation.verification import TrialBench
from asvadv.experiment.job import Job
from asvadv.experiment.parts import in_parts
from asvadv.experiment.record import Record
from asvadv.models.clips import frame_rate_of, inputs_for
from asvadv.report.results import Results
from asvadv.steps.encoder_training import load_verifier
from asvadv.steps.features import write_stores
from asvadv.steps.runtime import choose_device
from asvadv.steps.sharing import joined
from asvadv.steps.verification import (
    read_threshold,
    set_threshold,
    write_scores,
)

__all__ = ["attack_pairs", "choose_pairs", "score_clips"]

PARTS = ("dev", "test")


def score_clips(job: Job, noise_snr_db: float, seed: int) -> None:
    """The EER, also with white noise on the test side's audio; and F1 at dev's EER threshold."""
    device = choose_device(job)
    verifier = load_verifier(job.input(f"train/{job.system}"), device)
    dev, test = (Clips.read(job.input("faces"), part) for part in PARTS)
    if not frame_rate_of(verifier):
        dev, test = Clips(dev.data), Clips(test.data)

    sets = {"dev": dev, "test": test, "noisy": test}

    def embedding(name: str, key: str) -> Array:
        clip = sets[name].whole(key, device)
        if name == "noisy":
            clip["audio"] = _noisy(clip["audio"], noise_snr_db, seed_for(seed, key))
        return verifier.embed(inputs_for(verifier, clip))[0].cpu().numpy()

    data = {name: clips.data for name, clips in sets.items()}
    stores = write_stores(job, data, embedding, {"system": job.system})
    dev_scores, scores = (TrialBench(data[n], stores[n]).cosines(data[n].trials) for n in PARTS)
    threshold, trials = set_threshold(job, dev_scores, dev.data.trials), test.data.trials
    write_scores(job, Cell(job.system), trials, scores)
    figures = {"eer_pct": eer_figure(*by_kind(scores, trials))}
    figures |= _decisions(*(each > threshold for each in by_kind(scores, trials)))
    rows = [
        figure_row(job.system, *each, condition="trials with video") for each in figures.items()
    ]

    clean, noisy = dict(stores["test"]), dict(stores["noisy"])
    scores = np.array([clean[enrol] @ noisy[key] for enrol, key, _ in trials], dtype=float)
    figure = eer_figure(*by_kind(scores, trials)) | {"snr_db": noise_snr_db}
    rows.append(figure_row(job.system, "eer_pct", figure, condition="noisy audio"))
    Results(rows=rows).write(job.folder)


def choose_pairs(job: Job, sets: int, set_size: int, seed: int) -> None:
    """Draw negative pairs that every system rejects: one set in dev, and ``sets`` in test."""
    if min(sets, set_size) < 1:
        raise AsvadvError("sets and set_size must be 1 or more")
    drawn = {}
    for part, count in ("dev", 1), ("test", sets):
        judges = [_judge(job, name, part) for name in job.systems()]
        data = DataDir.read(job.input("faces") / part)
        drawn[part] = _rejected_by(judges, data, count, set_size, seed)
        if not drawn[part]:
            raise AsvadvError(f"no pair of {part} is rejected by all systems: train them longer")
        job.say(f"{part}: {sum(map(len, drawn[part]))} pairs in {len(drawn[part])} set(s)")
    write_pairs(job.folder, drawn)


def attack_pairs(
    job: Job,
    attacks: Mapping[str, GradientAttack | None],
    eps: Sequence[float],
    modalities: Sequence[str],
    max_set_size: int | None,
    seed: int,
) -> None:
    """Attack through this system; it and the audio-visual systems judge the results."""
    chosen = {name: attack for name, attack in attacks.items() if attack is not None}
    check_budgets(chosen.values(), eps)
    if not chosen or not modalities or (max_set_size is not None and max_set_size < 1):
        raise AsvadvError("attacks, modalities or max_set_size leave nothing to do")
    folder, device = job.input("pairs"), choose_device(job)
    judges = {name: _judge(job, name, "test") for name in systems_of_pairs(folder)}
    if job.system not in judges:
        raise AsvadvError(f"the pairs were drawn without {job.system}; use an earlier --stage")
    source = judges[job.system]
    targets = [j for j in judges.values() if j is source or frame_rate_of(j.verifier)]
    matrix = AttackMatrix(source, targets, chosen, eps, modalities)
    clips = Clips.read(job.input("faces"), "test")
    sets = [pairs[:max_set_size] for pairs in read_pairs(folder, "test")]

    def attack(pair: Pair) -> list[Any]:
        return list(matrix.attack(pair, clips.whole(pair.candidate, device)))

    found = joined(job.gather(in_parts(joined(sets)), lambda part: each_pair(part, attack, seed)))
    numbers = [number for number, pairs in enumerate(sets) for _ in pairs]
    for number, verdicts in zip(numbers, found, strict=True):
        matrix.add(number, verdicts)
    Results(rows=matrix.rows(), charts=matrix.charts()).write(job.folder)


def check_budgets(attacks: Iterable[GradientAttack], eps: Sequence[float]) -> None:
    if not eps or not all(isinstance(value, int | float) and value > 0 for value in eps):
        raise AsvadvError(f"eps must list budgets above 0, such as [0.005, 0.025]; not {list(eps)}")
    if any(attack.eps != 0 for attack in attacks):
        raise AsvadvError("an attack's own eps is not used: leave it 0, and set the list eps")


def each_pair(pairs: Iterable[Pair], work: Callable[[Pair], Any], seed: int) -> list[Any]:
    """``work``'s results. Their chance depends on the seed and the candidate alone."""
    found = []
    for pair in pairs:
        torch.manual_seed(seed_for(seed, pair.candidate))
        found.append(work(pair))
    return found


def systems_of_pairs(folder: Path) -> list[str]:
    record = Record.read(folder)
    return record.options["systems"] if record else []


def load_judge(exp_dir: Path, system: str, part: str, device: str) -> Judge:
    scored = exp_dir / "score_av" / system
    verifier = load_verifier(exp_dir / "train" / system, device)
    embeddings = dict(FeatureStore.open(scored / part, {"system": system}))
    return Judge(system, verifier, read_threshold(scored), embeddings, device)


def _judge(job: Job, system: str, part: str) -> Judge:
    for step in "train", "score_av":
        job.input(f"{step}/{system}")
    return load_judge(job.options.exp_dir, system, part, choose_device(job))


def _rejected_by(judges: Sequence[Judge], data: DataDir, sets: int, most: int, seed: int) -> Sets:
    return draw_sets(data, lambda *pair: all(j.rejects(*pair) for j in judges), sets, most, seed)


def _noisy(wavs: torch.Tensor, snr_db: float, seed: int) -> torch.Tensor:
    noise = torch.randn(wavs.shape, generator=torch.Generator().manual_seed(seed))
    return wavs + noise.to(wavs.device) * wavs.square().mean().sqrt() * 10 ** (-snr_db / 20)


def _decisions(targets: np.ndarray, nontargets: np.ndarray) -> dict[str, Row]:
    hits, accepted = float(targets.sum()), float(targets.sum() + nontargets.sum())
    shares = {
        "f1": 2 * hits / (accepted + len(targets)),
        "precision": hits / max(1.0, accepted),
        "recall": hits / len(targets),
    }
    n = len(targets) + len(nontargets)
    return {name: {"value": round(share, 6), "n": n} for name, share in shares.items()}
