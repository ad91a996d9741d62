"""The official results of a set of scores, and what makes them doubtful."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from asvadv import metrics
from asvadv.data.choices import NO_CHOICES, Choices
from asvadv.data.keys import ASV, SASV
from asvadv.data.labels import BONAFIDE, NONTARGET, SPOOF, TARGET
from asvadv.data.score_files import ScoredTrials, ScoreFile
from asvadv.errors import AsvadvError
from asvadv.files import read_json, write_json
from asvadv.metrics import AsvRates
from asvadv.metrics.bootstrap import SpeakerDraws
from asvadv.metrics.curves import Floats
from asvadv.metrics.intervals import auc_interval, eer_interval

Report = dict[str, Any]
_TANDEM_FORMS = {"min_tdcf_legacy": True, "min_tdcf_revised": False}
_ASVSPOOF5_COSTS = {"p_target": 0.95, "false_accept_cost": 10.0}
# ASVspoof 5's Track 2 fixes the verifier that its t-DCF assumes.
_ASVSPOOF5_ASV = AsvRates(0.01880141010575793, 0.01881016557566423, 0.4607082907604729)
_RATES_FILE, _RATES_FORMAT = "asv_rates.json", 1
_MOST_SHARE_OF_ONE_SCORE = 0.1
_MOST_EER_FROM_TIES = 0.001


def read_asv_scores(
    path: Path, key_path: Path | None = None, choices: Choices = NO_CHOICES
) -> ScoredTrials:
    """A verifier's scores on target, nontarget and spoof trials, labelled or with their key."""
    task = replace(SASV, score_heading=ASV.score_heading)
    asv = ScoreFile(path, task, key_path, None, choices).trials()
    if _negated_eer(asv.of(TARGET), asv.of(NONTARGET)) is not None:
        raise AsvadvError(f"{path}: the scores have the opposite sign: targets must score high")
    return asv


def asv_rates(asv: ScoredTrials) -> AsvRates:
    return AsvRates.from_scores(asv.of(TARGET), asv.of(NONTARGET), asv.of(SPOOF))


def write_asv_rates(folder: Path, rates: AsvRates) -> None:
    write_json(folder / _RATES_FILE, {"format": _RATES_FORMAT, "rates": rates._asdict()})


def read_asv_rates(folder: Path) -> AsvRates | None:
    """The rates that ``write_asv_rates`` left in a data dir, if it did."""
    path = folder / _RATES_FILE
    return AsvRates(**read_json(path, _RATES_FORMAT)["rates"]) if path.exists() else None


def tandem_costs(
    bonafide: Floats, spoof: Floats, asv: AsvRates | None, warnings: list[str]
) -> dict[str, float | None]:
    """Both min t-DCFs. One that is undefined is None, and a warning says why."""
    costs: dict[str, float | None] = dict.fromkeys(_TANDEM_FORMS)
    if asv is None:
        return costs
    for name, legacy in _TANDEM_FORMS.items():
        try:
            costs[name] = metrics.min_tdcf(bonafide, spoof, asv, legacy=legacy)
        except AsvadvError as error:
            if str(error) not in warnings:
                warnings.append(str(error))
    return costs


def cm_results(trials: ScoredTrials, asv: ScoredTrials | None = None) -> Report:
    """A countermeasure's results; the t-DCFs are None without a verifier's scores."""
    bonafide, spoof = trials.of(BONAFIDE), trials.of(SPOOF)
    warnings = _warnings(trials, bonafide, spoof, "bona fide")
    if trials.scores.min() >= 0 and trials.scores.max() <= 1:
        warnings.append(
            "all scores lie between 0 and 1: if they are probabilities, actDCF and Cllr mean "
            "nothing, since they need log-likelihood ratios"
        )
        if trials.scores.min() >= 0.5:
            warnings.append(
                "no score is below 0.5: if each is the confidence in the system's own decision, "
                "every result is wrong; give the probability of bona fide"
            )
    if asv:
        warnings += asv.warnings
        if len(asv.of(SPOOF)) != len(spoof):
            warnings.append(
                f"the spoof counts differ: {len(asv.of(SPOOF))} in the ASV scores and "
                f"{len(spoof)} in the CM scores; t-DCF needs both from the same partition"
            )
    by_attack = {}
    if trials.attacks is not None:
        by_attack = metrics.per_attack_eer(bonafide, spoof, trials.attacks[trials.labels == SPOOF])
    return {
        "trials": {BONAFIDE: len(bonafide), SPOOF: len(spoof)},
        **_eer(bonafide, spoof),
        **_intervals(trials, BONAFIDE, SPOOF),
        **tandem_costs(bonafide, spoof, asv_rates(asv) if asv else None, warnings),
        "min_dcf": metrics.min_dcf(bonafide, spoof, **_ASVSPOOF5_COSTS),
        "act_dcf": metrics.act_dcf(bonafide, spoof, **_ASVSPOOF5_COSTS),
        "cllr": metrics.cllr(bonafide, spoof),
        "per_attack_eer_pct": {attack: 100 * rate for attack, rate in by_attack.items()},
        "warnings": warnings,
    }


def asv_results(trials: ScoredTrials, p_target: float) -> Report:
    """A verifier's results on target and nontarget trials."""
    target, nontarget = trials.of(TARGET), trials.of(NONTARGET)
    warnings = _warnings(trials, target, nontarget, TARGET)
    if spoofs := len(trials.of(SPOOF)):
        warnings.append(f"{spoofs} spoof trial(s) were left out; 'asvadv score sasv' counts them")
    return {
        "trials": {TARGET: len(target), NONTARGET: len(nontarget)},
        **_eer(target, nontarget),
        **_intervals(trials, TARGET, NONTARGET),
        "min_dcf": metrics.min_dcf(target, nontarget, p_target=p_target),
        "p_target": p_target,
        "warnings": warnings,
    }


def sasv_results(trials: ScoredTrials, cm_scores: Floats | None = None) -> Report:
    """A spoofing-aware verifier's results; t-DCF is None without its countermeasure's scores."""
    target, nontarget, spoof = map(trials.of, SASV.classes)
    impostors = np.concatenate([nontarget, spoof])
    warnings = _warnings(trials, target, impostors, TARGET)
    tandem = None
    if cm_scores is not None:
        is_spoof = trials.labels == SPOOF
        classes = cm_scores[~is_spoof], cm_scores[is_spoof]
        if _negated_eer(*classes) is not None:
            warnings.append(
                "the cm-score column seems to have the opposite sign, which ruins t-DCF"
            )
        costs = tandem_costs(*classes, _ASVSPOOF5_ASV, warnings)
        tandem = costs["min_tdcf_revised"]
    return {
        "trials": {TARGET: len(target), NONTARGET: len(nontarget), SPOOF: len(spoof)},
        "a_dcf": metrics.a_dcf(target, nontarget, spoof),
        "min_tdcf_revised": tandem,
        "sasv_eer_pct": 100 * metrics.eer(target, impostors)[0],
        "sv_eer_pct": 100 * metrics.eer(target, nontarget)[0],
        "spf_eer_pct": 100 * metrics.eer(target, spoof)[0],
        **_intervals(trials, TARGET, NONTARGET, SPOOF),
        "sv_eer_ci95_pct": _eer_interval(*_with_draws(trials, TARGET, NONTARGET)),
        "spf_eer_ci95_pct": _eer_interval(*_with_draws(trials, TARGET, SPOOF)),
        "warnings": warnings,
    }


def _eer(positives: Floats, negatives: Floats) -> Report:
    rate, threshold = metrics.eer(positives, negatives)
    return {"eer_pct": 100 * rate, "eer_threshold": threshold}


def _intervals(trials: ScoredTrials, *classes: str) -> Report:
    """Of the first class against the others, over speakers if they are known."""
    positives, negatives, draws = _with_draws(trials, *classes)
    return {
        "eer_ci95_pct": _eer_interval(positives, negatives, draws),
        "auc": metrics.auc(positives, negatives),
        "auc_ci95": list(auc_interval(positives, negatives, draws)),
        "speakers": draws.speakers if draws else None,
    }


def _with_draws(trials: ScoredTrials, *classes: str) -> tuple[Floats, Floats, SpeakerDraws | None]:
    by_class = [np.flatnonzero(trials.labels == label) for label in classes]
    rows, known = np.concatenate(by_class), trials.speakers
    draws = SpeakerDraws.of_codes(known.tested[rows], known.enrolled[rows]) if known else None
    positives, negatives = np.split(trials.scores[rows], [len(by_class[0])])
    return positives, negatives, draws


def _eer_interval(positives: Floats, negatives: Floats, draws: SpeakerDraws | None) -> list[float]:
    return [100 * edge for edge in eer_interval(positives, negatives, draws)]


def _negated_eer(positives: Floats, negatives: Floats) -> float | None:
    """The EER of the negated scores, if they do better than chance and these do worse."""
    if metrics.eer(positives, negatives)[0] <= 0.5:
        return None
    negated = metrics.eer(-positives, -negatives)[0]
    return negated if negated < 0.5 else None


def _warnings(
    trials: ScoredTrials, positives: Floats, negatives: Floats, high_class: str
) -> list[str]:
    warnings = list(trials.warnings)
    rate = metrics.eer(positives, negatives)[0]
    if trials.has_own_labels and trials.attacks is None and not rate:
        warnings.append(
            "the scores part the file's own labels perfectly: if those are the system's "
            "decisions, give the true ones with --protocol"
        )
    if (negated := _negated_eer(positives, negatives)) is not None:
        warnings.append(
            f"the scores seem to have the opposite sign: {high_class} trials should score high; "
            f"with --negate the EER is {100 * negated:.2f} %"
        )
    _, counts = np.unique(np.concatenate([positives, negatives]), return_counts=True)
    kindest = metrics.eer(np.nextafter(positives, np.inf), negatives)[0]
    crowded = counts.max() > max(1, _MOST_SHARE_OF_ONE_SCORE * counts.sum())
    if crowded or rate - kindest > _MOST_EER_FROM_TIES:
        warnings.append(
            f"heavy ties: {counts.sum()} trials have {len(counts)} distinct score(s). As in the "
            f"official code, ties count against the system; in its favour, the EER would be "
            f"{100 * kindest:.2f} %. Were the scores rounded, saturated or made into decisions?"
        )
    return warnings
