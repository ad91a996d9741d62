"""``asvadv audit``."""

import argparse
import contextlib
import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

from asvadv.cli.data import DATA_HELP, add_reading_options
from asvadv.cli.failure import REFUSED, UNTRUSTED
from asvadv.cli.processes import in_processes
from asvadv.errors import AsvadvError

_TRANSFORMS = (
    "median, mean, gaussian, gl_lin, gl_mel, gl_coarse, "
    "pwg=PATH, hifigan=SOURCE or FILE.py:FUNCTION"
)
_REPEATED = {
    "attack": "add an attack to the suite (repeatable): mifgsm, fakebob or FILE.py:FUNCTION",
    "channel": "put a channel between attacker and model (repeatable): opus[=KBITS], "
    "mp3[=KBITS], aac[=KBITS], g711, room[=DIR], noise[=SNR], gain[=DB], pcm16 or FILE.py:FUNCTION",
    "surrogate": "make a transfer attack: the attacker gets this model, named as --model is, and "
    "not the audited one (repeatable)",
    "metric": "report a further metric (repeatable): a name such as min_dcf, or FILE.py:FUNCTION",
}
_OWN = ("run", "model", "data", "json", "fail_under", "strict", "nj")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Attack a model with a suite of attacks, and report its robust accuracy: the share of "
        "examples that survive every one. With no budget, it draws that accuracy against SNR. "
        "The same command resumes an audit that was interrupted."
    )
    add = parser.add_argument
    add(
        "--task",
        required=True,
        help="what the model does: sid, speaker identification (it gives logits); cm, a "
        "countermeasure (a score, or two logits with bona fide second); asv, verification "
        "(embeddings); sasv, a verifier behind the countermeasure --cm; or "
        "FILE.py:FUNCTION",
    )
    add_model_options(parser)
    add("--cm", metavar="MODEL", help="for sasv: the countermeasure, named as --model is")
    add(
        "--cm-threshold",
        type=float,
        help="for sasv: the countermeasure's threshold; --threshold is the verifier's",
    )
    add(
        "--cm-system",
        metavar="NAME",
        help="for sasv: which trained system to take, if --cm is an experiment directory",
    )
    add("--data", required=True, type=Path, metavar="DATA", help=DATA_HELP)
    add(
        "--out",
        required=True,
        type=Path,
        metavar="DIR",
        help="the folder for the report, results.json and the adversarial audio",
    )
    budget = parser.add_mutually_exclusive_group().add_argument
    several = {"nargs": "+", "action": "extend", "type": _numbers}
    budget("--eps", **several, help="L-inf budgets, as in 0.002 or 20/32768; full scale is 1")  # type: ignore[arg-type]
    budget("--snr", **several, dest="snr_db", metavar="DB", help="L2 budgets, as the lowest SNRs")  # type: ignore[arg-type]
    budget(
        "--clean-only",
        action="store_true",
        help="run no attack: score the clean audio, also after a change of gain, added noise "
        "and trimmed silence",
    )
    add(
        "--threshold",
        type=float,
        help="for cm, asv and sasv: accept scores above this (default: set at the clean EER of "
        "--dev; without --dev, the model's own if it has one, 0 for two logits, or else "
        "set at the clean EER of --data)",
    )
    add(
        "--dev",
        type=Path,
        metavar="DATA",
        help="clean development data, on which the thresholds are set",
    )
    add(
        "--dev-protocol",
        type=Path,
        metavar="FILE",
        help="the development data's labels; without --dev, their audio is in --data",
    )
    add(
        "--dev-trials",
        type=Path,
        metavar="FILE",
        help="the development trials; without --dev, their audio is in --data",
    )
    add(
        "--dev-subset",
        metavar="NAME",
        help="the rows to use as development data, such as dev: those of --dev-protocol or "
        "--dev-trials, or else of --protocol or --trials",
    )
    add(
        "--dev-speaker-level",
        type=int,
        metavar="N",
        help="the folder level of the speakers in --dev (default: --speaker-level)",
    )
    add(
        "--defense",
        dest="defenses",
        action="append",
        default=[],
        metavar="NAME",
        help=f"put a transform in front of the model (repeatable): {_TRANSFORMS}",
    )
    for flag, about in _REPEATED.items():
        add(f"--{flag}", dest=f"{flag}s", action="append", default=[], metavar="NAME", help=about)
    add(
        "--threat",
        metavar="NAME",
        help="another threat model: masked[=DB] (a change under the masking threshold), "
        "whole_lsb (whole steps of 16-bit audio) or FILE.py:FUNCTION; or malafide, "
        "malacopula or universal, which are fitted on --dev, or read from a file by "
        "NAME=FILE",
    )
    add(
        "--queries",
        type=int,
        metavar="N",
        help="make a black-box attack: no gradient, and N queries for each attack on an example",
    )
    add(
        "--detector",
        metavar="NAME",
        help="add a detector, which flags an input if this transform moves its score far; it "
        "takes the names that --defense does",
    )
    add(
        "--fpr", type=float, default=0.05, help="the detector's false-positive rate (default: 0.05)"
    )
    add(
        "--max-samples",
        type=int,
        metavar="N",
        help="audit at most N examples, taken from each class in turn",
    )
    add("--max-seconds", type=float, metavar="S", help="cut each utterance to its first S seconds")
    add(
        "--whole-enrolments",
        action="store_true",
        help="let --max-seconds cut only the test side of a trial",
    )
    add(
        "--certify",
        type=number,
        metavar="SIGMA",
        help="also certify a lower bound on robust accuracy, by randomised smoothing with "
        "Gaussian noise of this standard deviation; full scale is 1",
    )
    add(
        "--certify-draws",
        type=int,
        metavar="N",
        help="the noisy copies of each example that --certify scores (default: 10000)",
    )
    add("--quick", action="store_true", help="run shorter, weaker attacks, for a first look")
    add(
        "--fail-under",
        type=float,
        metavar="PCT",
        help=f"exit with {REFUSED} if the robust accuracy at any budget is below this percentage",
    )
    add(
        "--strict",
        action="store_true",
        help=f"exit with {UNTRUSTED} if a sanity check shows that the result cannot be trusted",
    )
    add("--minutes", type=float, help="stop after this time, and report on what was done")
    add(
        "--nj",
        type=int,
        default=1,
        metavar="N",
        help="the number of processes, which are spread over the GPUs (default: 1)",
    )
    add(
        "--precision",
        default="auto",
        help="the precision of the gradient steps: fp32, bf16 or fp16 (default: chosen by a "
        "short timing test); results are always judged in full precision",
    )
    add("--seed", type=int, default=0, help="the seed of every random draw (default: 0)")
    add(
        "--device",
        default="auto",
        help="the device, such as cpu or cuda:1 (default: a GPU if there is one)",
    )
    add("--json", action="store_true", help="print results.json in place of the tables")
    add_reading_options(parser)
    parser.set_defaults(run=_audit)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """For every command that takes a user's model."""
    add = parser.add_argument
    add(
        "--model",
        required=True,
        help="the model: aasist=FILE, campplus=FILE, wespeaker=DIR, transformers=DIR_OR_ID, "
        "onnx=FILE or torchscript=FILE; FILE.py:FUNCTION or MODULE:FUNCTION that returns "
        "a module for (batch, samples); an experiment directory; a hardened model; a "
        "saved cascade; or a SpeechBrain folder or hub id",
    )
    add(
        "--output",
        metavar="KEY",
        help="which output to use if the model has several, by key or by position from 0",
    )
    add(
        "--sample-rate",
        type=int,
        metavar="HZ",
        help="the sample rate that the model takes, if it is not 16000",
    )
    add(
        "--bonafide-class",
        type=int,
        metavar="N",
        help="for a countermeasure: which logit is bona fide, counted from 0; if it gives one "
        "score, 0 says that a high score means spoof",
    )
    add(
        "--system",
        metavar="NAME",
        help="which trained system to take, if --model is an experiment directory",
    )
    add(
        "--labels",
        type=Path,
        metavar="FILE",
        help="for sid: a file that lists the speakers in the order of the model's logits",
    )


def _numbers(text: str) -> list[float]:
    return [number(part) for part in text.replace(",", " ").split()]


def number(text: str) -> float:
    above, slash, below = text.partition("/")
    try:
        return float(above) / float(below if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"'{text}' is not a number or a fraction") from None


def _run(*given: Any, **options: Any) -> None:
    from asvadv.audit import audit

    with contextlib.redirect_stdout(sys.stderr):  # the user's model may print
        audit(*given, **options)


def _audit(arguments: argparse.Namespace) -> int:
    least = arguments.fail_under
    if least and not 1 <= least <= 100:  # 0.9 meant as 90 % would keep a gate open
        raise AsvadvError(f"--fail-under is a percentage, 0 or from 1 to 100, not {least:g}")
    if least is not None and not (arguments.eps or arguments.snr_db or arguments.threat):
        raise AsvadvError("--fail-under needs a budget: give --eps or --snr")

    if least is not None and arguments.clean_only:
        raise AsvadvError("--fail-under needs an attack, and --clean-only runs none")
    if arguments.nj < 1:
        raise AsvadvError(f"--nj must be 1 or more, not {arguments.nj}")

    from asvadv.evaluation.outcomes import WORST_CASE
    from asvadv.files import read_json
    from asvadv.report.results import RESULTS_FILE, Results
    from asvadv.report.text import as_text

    options = {name: value for name, value in vars(arguments).items() if name not in _OWN}
    for name in "eps", "snr_db":
        options[name] = [number for numbers in options[name] or [] for number in numbers]
    in_processes(arguments.nj, partial(_run, arguments.model, arguments.data, **options))
    results = read_json(arguments.out / RESULTS_FILE, sys.maxsize)
    if arguments.json:
        print(json.dumps(results, indent=1))
    else:
        print(as_text({arguments.out: Results.read(arguments.out)}))
        print(f"Report: {arguments.out / 'report.html'}")
    if arguments.strict and not results["summary"]["trusted"]:
        print(f"asvadv: cannot be trusted: {results['summary']['void'][0]}", file=sys.stderr)
        return UNTRUSTED
    headline = (
        r for r in results["rows"] if (r["attack"], r["metric"]) == (WORST_CASE, "accuracy_pct")
    )
    worst = min(row["value"] for row in headline) if least is not None else 0
    if least is not None and worst < least:
        print(f"asvadv: robust accuracy {worst:g} % is below {least:g} %", file=sys.stderr)
        return REFUSED
    return 0
