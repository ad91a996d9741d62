"""Verifiers on the trials that have video: Table 5.1, the negative pairs, and the attack matrix."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, product
from typing import Any

import torch

from asvadv.corpora.pairs import draw_sets, write_pairs
from asvadv.corpora.sampling import seed_for
from asvadv.data import DataDir
from asvadv.data.ark import Array
from asvadv.data.excerpts import Clips
from asvadv.errors import AsvadvError
from asvadv.evaluation.charts import Chart
from asvadv.evaluation.outcomes import WORST_CASE, Outcome, Setting, write_outcomes
from asvadv.evaluation.rows import Row, rows
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job
from asvadv.loaders.experiment import load_encoder
from asvadv.models.clips import inputs_for
from asvadv.report.results import Results
from asvadv.steps.evaluate import running, verifiers
from asvadv.steps.evaluate.running import Attacks
from asvadv.steps.evaluate.verification import scored, set_threshold, write_trial_outcomes
from asvadv.steps.evaluate.verifiers import Verifiers
from asvadv.steps.prepare.features import write_stores
from asvadv.steps.runtime import choose_device

__all__ = ["attack_pairs", "choose_pairs", "score_clips"]

# What the attacker aims at: the victim's enrolment itself, or another of their utterances.
_ACCESS = {"template": "Read-Only-Template-Access", "reference": "No-Template-Access"}


def score_clips(job: Job, noise_snr_db: float, seed: int) -> None:
    """The EER, also with white noise on the test side's audio; and F1 at dev's EER threshold."""
    device = choose_device(job)
    system = System(load_encoder(job.input(f"train/{job.system}"))).to(device)
    dev, test = (Clips.read(job.input("faces"), part) for part in ("dev", "test"))
    if not system.frame_rate:
        dev, test = Clips(dev.data), Clips(test.data)
    sets = {"dev": dev, "test": test, "noisy": test}

    def embedding(name: str, key: str) -> Array:
        clip = sets[name].whole(key, device)
        if name == "noisy":
            clip["audio"] = _noisy(clip["audio"], noise_snr_db, seed_for(seed, key))
        return (
            system.embed(inputs_for(system, clip) if system.frame_rate else clip)[0].cpu().numpy()
        )

    data = {name: clips.data for name, clips in sets.items()}
    stores = write_stores(job, data, embedding, {"system": job.system})
    threshold, trials = set_threshold(job, dev.data, stores["dev"]), test.data.trials
    setting = Setting(job.system, condition="trials with video")
    plain = scored(setting, trials, stores["test"], threshold)
    setting = Setting(job.system, condition="noisy audio", details=(("snr_db", noise_snr_db),))
    noisy = scored(setting, trials, stores["test"], threshold, stores["noisy"])
    write_trial_outcomes(job, plain, trials)
    write_outcomes(job.folder, plain + noisy)
    found = rows(plain, ["eer_pct", "f1", "precision", "recall"]) + rows(noisy, ["eer_pct"])
    Results(rows=found).write(job.folder)


def choose_pairs(job: Job, sets: int, set_size: int, seed: int) -> None:
    """Draw negative pairs that every system rejects: one set in dev, and ``sets`` in test."""
    if min(sets, set_size) < 1:
        raise AsvadvError("sets and set_size must be 1 or more")
    own, drawn = _verifiers(job, job.systems()), {}
    for part, count in ("dev", 1), ("test", sets):
        stored = [(own.embeddings(name, part), own.threshold(name)) for name in job.systems()]
        data = DataDir.read(job.input("faces") / part)
        drawn[part] = draw_sets(data, partial(_all_reject, stored), count, set_size, seed)
        if not drawn[part]:
            raise AsvadvError(f"no pair of {part} is rejected by all systems: train them longer")
        job.say(f"{part}: {sum(map(len, drawn[part]))} pairs in {len(drawn[part])} set(s)")
    write_pairs(job.folder, drawn)


def attack_pairs(
    job: Job,
    attacks: Attacks,
    eps: Sequence[float],
    modalities: Sequence[str],
    max_set_size: int | None,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Attack through this system; it and the audio-visual systems judge the results."""
    chosen = running.chosen(attacks)
    verifiers.check_budgets(chosen.values(), eps)
    if not chosen or not modalities or (max_set_size is not None and max_set_size < 1):
        raise AsvadvError("attacks, modalities or max_set_size leave nothing to do")
    own = _verifiers(job, Verifiers(job.input("pairs").parent, "cpu").names())
    job.input("faces")
    source = own.system(job.system, running.channel_of(job, channel))
    systems = (source if n == job.system else own.system(n, source.channel) for n in own.names())
    targets = [system for system in systems if system is source or system.frame_rate]
    # All budgets and both aims share a batch; but a user's threat model gets one budget at a time.
    copies, budgets = (1, eps) if threat else (len(eps), [tuple(eps) * len(_ACCESS)])
    runs = []
    for modality, (name, attack) in product(verifiers.usable(source, modalities), chosen.items()):
        run = verifiers.impersonation(source, targets, attack, budgets, modality, threat)
        details = (("source", job.system), ("modality", modality))
        runs.append(replace(run, names={max(run.names): name}, also_held=True, details=details))
    aims = [aim for aim in _ACCESS for _ in range(copies)]
    sets = {p: n for n, pairs in enumerate(own.pairs("test")) for p in pairs[:max_set_size]}
    groups = [[verifiers.impostor(pair, getattr(pair, aim)) for aim in aims] for pair in sets]
    plan = runs, own.examples("test", seed), groups
    [found] = running.gather(job, plan, dev=partial(own.examples, "dev", seed))
    numbers = {pair.candidate: number for pair, number in sets.items()}
    found = [_in_matrix(o, aim, numbers[o.key]) for o, aim in zip(found, cycle(aims))]
    outcomes = running.with_worst_case(found)
    write_outcomes(job.folder, outcomes)
    cases = {(o.setting.system, o.setting.condition): None for o in found}
    order = {case: place for place, case in enumerate(cases)}
    made = sorted(rows(outcomes, ["success_pct"]), key=lambda r: order[r["system"], r["condition"]])
    Results(rows=made, charts=_charts(made, [*chosen, WORST_CASE])).write(job.folder)


def _in_matrix(outcome: Outcome, aim: str, number: int) -> Outcome:
    about = outcome.setting.keys()
    origin = "white-box" if about["system"] == about["source"] else f"from {about['source']}"
    parts = origin, about["modality"], "no template" * (aim != "template"), about.get("condition")
    return outcome._replace(group=number).under(condition=", ".join(filter(None, parts)), aim=aim)


def _charts(found: Sequence[Row], attacks: Sequence[str]) -> list[Chart]:
    charts: dict[tuple[str, str], Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for row in (row for row in found if row["attack"] in attacks):
        kind = "White-box" if row["system"] == row["source"] else "Transfer"
        names = f"{kind} attacks, {_ACCESS[row['aim']]}", f"{row['system']}: {row['condition']}"
        for key, value in {"x": "eps", "y": "value", "std": "std"}.items():
            charts[names][row["attack"]][key].append(row.get(value, 0.0))
    axes = {"kind": "bars", "x_label": "eps", "y_label": "success (%)"}
    return [
        {
            "group": group,
            "title": title,
            **axes,
            "series": [{"name": n, **v} for n, v in own.items()],
        }
        for (group, title), own in charts.items()
    ]


def _verifiers(job: Job, names: Sequence[str]) -> Verifiers:
    for name, step in product(names, ("train", "score_av")):
        job.input(f"{step}/{name}")
    return Verifiers(job.options.exp_dir, choose_device(job))


def _all_reject(stored: Sequence[tuple[Any, float]], candidate: str, template: str) -> bool:
    return all(each[candidate] @ each[template] <= threshold for each, threshold in stored)


def _noisy(wavs: torch.Tensor, snr_db: float, seed: int) -> torch.Tensor:
    noise = torch.randn(wavs.shape, generator=torch.Generator().manual_seed(seed))
    return wavs + noise.to(wavs.device) * wavs.square().mean().sqrt() * 10 ** (-snr_db / 20)
