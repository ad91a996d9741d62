"""Verifiers on the trials that have video: Table 5.1, the negative pairs, and the attack matrix."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import torch

from asvadv.corpora.pairs import draw_sets, write_pairs
from asvadv.corpora.sampling import seed_for
from asvadv.data import DataDir
from asvadv.data.ark import Array
from asvadv.data.excerpts import Clips
from asvadv.errors import AsvadvError
from asvadv.evaluation.charts import Chart
from asvadv.evaluation.outcomes import WORST_CASE, Outcome, Setting
from asvadv.evaluation.rows import Row, rows
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job
from asvadv.loaders.experiment import load_encoder
from asvadv.models.clips import inputs_for
from asvadv.steps.evaluate.running import Attacks, Scenario, chosen, with_worst_case
from asvadv.steps.evaluate.verification import scored, set_threshold, write_score_files
from asvadv.steps.evaluate.verifiers import Impostors, check_budgets
from asvadv.steps.prepare.features import write_stores

__all__ = ["attack_pairs", "choose_pairs", "score_clips"]

# What the attacker aims at: the victim's enrolment itself, or another of their utterances.
_ACCESS = {"template": "Read-Only-Template-Access", "reference": "No-Template-Access"}


def score_clips(job: Job, noise_snr_db: float, seed: int) -> None:
    """Score a verifier on the trials that have video, and set its threshold at the development EER.

    It reports the test EER, F1, precision and recall, and the EER with white noise at
    ``noise_snr_db`` on the test side's audio. It leaves the embeddings, the threshold and a score
    file.
    """
    scenario = Scenario(job, seed)
    system = System(load_encoder(job.input(f"train/{job.system}"))).to(scenario.device)
    dev, test = (Clips.read(job.input("faces"), part) for part in ("dev", "test"))
    if not system.frame_rate:
        dev, test = Clips(dev.data), Clips(test.data)
    sets = {"dev": dev, "test": test, "noisy": test}

    def embedding(name: str, key: str) -> Array:
        clip = sets[name].whole(key, scenario.device)
        if name == "noisy":
            clip["audio"] = _noisy(clip["audio"], noise_snr_db, seed_for(seed, key))
        seen = inputs_for(system, clip) if system.frame_rate else clip
        return system.embed(seen)[0].cpu().numpy()

    data = {name: clips.data for name, clips in sets.items()}
    stores = write_stores(job, data, embedding, {"system": job.system})
    threshold, trials = set_threshold(job, dev.data, stores["dev"]), test.data.trials
    setting = Setting(job.system, condition="trials with video")
    plain = scored(setting, test.data, stores["test"], threshold)
    setting = Setting(job.system, condition="noisy audio", details=(("snr_db", noise_snr_db),))
    noisy = scored(setting, test.data, stores["test"], threshold, stores["noisy"])
    write_score_files(job, plain, trials)
    found = rows(plain, ["eer_pct", "f1", "precision", "recall"]) + rows(noisy, ["eer_pct"])
    scenario.write(plain + noisy, found)


def choose_pairs(job: Job, sets: int, set_size: int, seed: int) -> None:
    """Draw impostor trials that every selected verifier rejects, and write them to ``pairs.json``.

    A pair is an attacker's utterance and a victim's enrolment, with another utterance of the
    victim. The test set gives ``sets`` sets of at most ``set_size`` pairs, and the development set
    gives one.
    """
    if min(sets, set_size) < 1:
        raise AsvadvError("sets and set_size must be 1 or more")
    own, drawn = Impostors(job, seed), {}
    _depend_on(job, job.systems())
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
    """Attack the impostor pairs through this verifier, and report how often they are then accepted.

    The attacked clips are scored by this verifier (white box) and by the other audio-visual ones
    (transfer). Each attack aims once at the victim's enrolment, and once at another utterance of
    the victim. ``eps`` lists L-inf budgets, where audio has full scale 1 and video runs from 0 to
    1. ``modalities`` lists what is changed: ``audio``, ``video`` or ``both``. At most
    ``max_set_size`` pairs of each set are attacked.
    """
    listed, own = chosen(attacks), Impostors(job, seed, channel, threat)
    check_budgets(listed.values(), eps)
    if not listed or not modalities or (max_set_size is not None and max_set_size < 1):
        raise AsvadvError("attacks, modalities or max_set_size leave nothing to do")
    job.input("pairs")
    _depend_on(job, own.names())
    source, runs = own.system(job.system), []
    systems = (source if name == job.system else own.system(name) for name in own.names())
    targets = [system for system in systems if system is source or system.frame_rate]
    # All budgets and both aims share a batch; but a user's threat model gets one budget at a time.
    copies, budgets = (1, eps) if threat else (len(eps), [tuple(eps) * len(_ACCESS)])
    made = [own.runs(source, targets, attack, budgets, modalities) for attack in listed.values()]
    for of_modality in zip(*made, strict=True):
        pairs = zip(listed, of_modality, strict=True)
        runs += [replace(run, names={max(run.names): name}, also_held=True) for name, run in pairs]
    aims = [aim for aim in _ACCESS for _ in range(copies)]
    sets = {p: n for n, pairs in enumerate(own.pairs("test")) for p in pairs[:max_set_size]}
    test = own.examples("test")
    impostors = {each.key: each for each in test.examples}
    groups = [[impostors[p.candidate]._replace(aim=getattr(p, aim)) for aim in aims] for p in sets]
    [found] = own.gather((runs, test, groups))
    numbers = {pair.candidate: number for pair, number in sets.items()}
    found = [_in_matrix(o, aim, numbers[o.key]) for o, aim in zip(found, cycle(aims))]
    cases = list(dict.fromkeys((each.setting.system, each.setting.condition) for each in found))
    success = rows(outcomes := with_worst_case(found), ["success_pct"])
    success.sort(key=lambda row: cases.index((row["system"], row["condition"])))
    own.results.charts = _charts(success, [*listed, WORST_CASE])
    own.write(outcomes, success)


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
    series = {names: [{"name": n, **v} for n, v in own.items()] for names, own in charts.items()}
    return [{"group": g, "title": t, **axes, "series": own} for (g, t), own in series.items()]


def _depend_on(job: Job, systems: Sequence[str]) -> None:
    for name in "faces", *(f"{step}/{each}" for each in systems for step in ("train", "score_av")):
        job.input(name)


def _all_reject(stored: Sequence[tuple[Any, float]], candidate: str, template: str) -> bool:
    return all(each[candidate] @ each[template] <= threshold for each, threshold in stored)


def _noisy(wavs: torch.Tensor, snr_db: float, seed: int) -> torch.Tensor:
    noise = torch.randn(wavs.shape, generator=torch.Generator().manual_seed(seed))
    return wavs + noise.to(wavs.device) * wavs.square().mean().sqrt() * 10 ** (-snr_db / 20)
