"""``asvadv score``."""

import argparse
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asvadv.errors import AsvadvError

if TYPE_CHECKING:
    from asvadv.data.keys import Task
    from asvadv.data.score_files import ScoredTrials, ScoreFile

_PICTURES = ("png", "svg", "pdf")
_OPTIONS = ("--protocol", "--trials", "--column", "--id-column", "--label-column", "--subset")
_TITLES = {
    "eer_pct": "EER",
    "a_dcf": "min a-DCF",
    "min_tdcf_legacy": "min t-DCF (2019)",
    "min_tdcf_revised": "min t-DCF (revised)",
    "min_dcf": "minDCF",
    "act_dcf": "actDCF",
    "cllr": "Cllr",
    "sasv_eer_pct": "EER, all impostors",
    "sv_eer_pct": "EER, nontargets",
    "spf_eer_pct": "EER, spoofs",
    "auc": "AUC",
}
_INTERVALS = {
    "eer_pct": "eer_ci95_pct",
    "sasv_eer_pct": "eer_ci95_pct",
    "sv_eer_pct": "sv_eer_ci95_pct",
    "spf_eer_pct": "spf_eer_ci95_pct",
    "auc": "auc_ci95",
}
_MIN_SPEAKERS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Compute the EER and the challenges' other metrics from a score file."
    tasks = parser.add_subparsers(required=True, metavar="TASK")

    def add_task(name: str, about: str, *key_flags: str) -> argparse.ArgumentParser:
        task = tasks.add_parser(name, help=about, description=about)
        task.add_argument(
            "scores", type=Path, metavar="SCORES", help="the score file: a table, as text or JSON"
        )
        task.add_argument(
            *key_flags,
            dest="key",
            type=Path,
            metavar="FILE",
            help="the key, which lists the trials and their labels (default: the labels in SCORES)",
        )
        task.add_argument(
            "--column",
            metavar="NAME|N",
            help="the column of scores in SCORES, by heading or by number from 1",
        )
        task.add_argument(
            "--id-column",
            metavar="NAME|N",
            help="the column of ids in SCORES, by heading or by number from 1; join several with "
            "commas",
        )
        task.add_argument(
            "--label-column",
            metavar="NAME|N",
            help="the column of true labels, by heading or by number from 1",
        )
        task.add_argument(
            "--subset", metavar="NAME", help="score only this phase of the trials, such as eval"
        )
        task.add_argument(
            "--utt2spk",
            type=Path,
            metavar="FILE",
            help="each utterance's speaker, for the confidence intervals (default: the speakers "
            "that the scores or the key name)",
        )
        task.add_argument(
            "--negate",
            action="store_true",
            help="negate the scores, for a system whose low scores mean accept",
        )
        task.add_argument(
            "--plot", type=Path, metavar="FILE", help="draw the DET curve: .png, .svg or .pdf"
        )
        task.add_argument("--json", action="store_true", help="print the results as JSON")
        return task

    cm = add_task("cm", "a countermeasure: EER, t-DCF, minDCF, actDCF and Cllr", "--protocol")
    cm.add_argument(
        "--bonafide-label",
        metavar="VALUE",
        help="the label of bona fide trials, where labels are numbers such as 0 and 1",
    )
    cm.add_argument(
        "--asv-scores", type=Path, metavar="FILE", help="a verifier's scores, for t-DCF"
    )
    cm.add_argument(
        "--trials",
        type=Path,
        metavar="FILE",
        help="the verifier's trials and their labels (default: the labels in --asv-scores)",
    )
    cm.set_defaults(run=_score_cm)
    asv = add_task("asv", "a speaker verifier: EER and minDCF", "--trials", "--protocol")
    asv.add_argument(
        "--p-target",
        type=float,
        default=0.05,
        metavar="P",
        help="the prior of a target trial, for minDCF (default: 0.05)",
    )
    asv.set_defaults(run=_score_asv)
    sasv = add_task("sasv", "a spoofing-aware verifier: a-DCF and EERs", "--protocol", "--trials")
    sasv.set_defaults(run=_score_sasv)


def _score_cm(arguments: argparse.Namespace) -> None:
    from asvadv.data.choices import Choices
    from asvadv.data.keys import CM
    from asvadv.evaluation.scoring import cm_results, read_asv_scores

    if arguments.trials and not arguments.asv_scores:
        raise AsvadvError(
            "--trials is the key of --asv-scores, which was not given; "
            "name the countermeasure's key with --protocol"
        )
    trials, asv = _read(arguments, CM)[1], None
    if arguments.asv_scores:
        # The verifier's file may have been cut to the subset already.
        options = ("--trials", "--subset")
        choices = Choices(subset=arguments.subset, subset_may_be_absent=True, options=options)
        asv = read_asv_scores(arguments.asv_scores, arguments.trials, choices)
    _show(arguments, cm_results(trials, asv), trials)


def _score_asv(arguments: argparse.Namespace) -> None:
    from asvadv.data.keys import ASV
    from asvadv.evaluation.scoring import asv_results

    if not 0 < arguments.p_target < 1:
        raise AsvadvError(f"--p-target must lie between 0 and 1, not {arguments.p_target:g}")
    _, trials = _read(arguments, ASV)
    _show(arguments, asv_results(trials, arguments.p_target), trials)


def _score_sasv(arguments: argparse.Namespace) -> None:
    from asvadv.data.keys import CM, SASV
    from asvadv.evaluation.scoring import sasv_results

    file, trials = _read(arguments, SASV)
    _show(arguments, sasv_results(trials, file.scores_under(CM.score_heading)), trials)


def _read(arguments: argparse.Namespace, task: "Task") -> tuple["ScoreFile", "ScoredTrials"]:
    from asvadv.data.choices import Choices
    from asvadv.data.score_files import ScoreFile

    if arguments.plot and arguments.plot.suffix[1:].lower() not in _PICTURES:
        raise AsvadvError(f"--plot {arguments.plot}: the name must end in .png, .svg or .pdf")
    choices = Choices(
        id_columns=tuple(arguments.id_column.split(",")) if arguments.id_column else (),
        label_column=arguments.label_column,
        bonafide_label=getattr(arguments, "bonafide_label", None),
        subset=arguments.subset,
        utt2spk=arguments.utt2spk,
        options=_OPTIONS + ("--bonafide-label",) * ("bonafide_label" in arguments),
    )
    file = ScoreFile(arguments.scores, task, arguments.key, arguments.column, choices)
    trials = file.trials()
    return file, replace(trials, scores=-trials.scores) if arguments.negate else trials


def _show(
    arguments: argparse.Namespace, results: Mapping[str, Any], trials: "ScoredTrials"
) -> None:
    if arguments.plot:
        _plot(arguments.plot, trials, *results["trials"])
    if arguments.json:
        print(json.dumps(results, allow_nan=False))
        return
    lines = {"Trials": ", ".join(f"{n} {label}" for label, n in results["trials"].items())}
    for name, title in _TITLES.items():
        if (value := results.get(name)) is not None:
            digits, unit = (3, " %") if name.endswith("_pct") else (5, "")
            lines[title] = f"{value:.{digits}f}{unit}"
            if name in _INTERVALS:
                low, high = results[_INTERVALS[name]]
                lines[title] += f" ({low:.{digits}f} to {high:.{digits}f})"
    if "p_target" in results:
        lines["minDCF"] += f" at a target prior of {results['p_target']:g}"
    for attack, value in results.get("per_attack_eer_pct", {}).items():
        lines[f"EER of {attack}"] = f"{value:.3f} %"
    lines["Intervals"] = _basis(results["speakers"], trials)
    width = max(map(len, lines))
    for title, text in lines.items():
        print(f"{title:{width}}  {text}")
    for warning in results["warnings"]:
        print(f"Warning: {warning}")
    if arguments.plot:
        print(f"DET curve: {arguments.plot}")


def _basis(speakers: int | None, trials: "ScoredTrials") -> str:
    if not (speakers and trials.speakers):
        return (
            "95 %, for independent trials: too narrow if they share speakers, "
            "whom --utt2spk can name"
        )
    few = "; with so few they may still be too narrow" * (speakers < _MIN_SPEAKERS)
    return f"95 %, by a bootstrap over {speakers} speakers from {trials.speakers.origin}{few}"


def _plot(path: Path, trials: "ScoredTrials", positive: str, *negatives: str) -> None:
    from asvadv.files import replacing
    from asvadv.report.plots import det_picture

    curves = {
        f"{positive} against {negative}": (trials.of(positive), trials.of(negative))
        for negative in negatives
    }
    with replacing(path) as temporary:
        temporary.write_bytes(det_picture(curves, path.suffix[1:].lower()))
