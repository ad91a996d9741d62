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
    "attack": "add to the suite, as often as you like: mifgsm, fakebob or FILE.py:FUNCTION",
    "channel": "put between attacker and model, as often as you like: opus[=KBITS], mp3[=KBITS], "
    "aac[=KBITS], g711, room[=DIR], noise[=SNR], gain[=DB], pcm16 or FILE.py:FUNCTION",
    "surrogate": "deny the attacker the model, and give it this one instead, as often as you like",
    "metric": "report this too, as often as you like: a name such as min_dcf, or FILE.py:FUNCTION",
}
_OWN = ("run", "model", "data", "json", "fail_under", "strict", "nj")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Attack a model with a suite of attacks, and report its robust accuracy: the share of "
        "examples that survive every one. With no budget, it draws that accuracy against SNR. "
        "The same command goes on with an audit that was interrupted."
    )
    add = parser.add_argument
    add(
        "--task",
        required=True,
        help="sid: speaker identification (logits); cm: a countermeasure (a score, or two logits "
        "with bona fide second); asv: verification (embeddings); sasv: a verifier behind --cm; "
        "or FILE.py:FUNCTION",
    )
    add_model_options(parser)
    add("--cm", metavar="MODEL", help="sasv: the countermeasure, named as --model is")
    add("--cm-threshold", type=float, help="sasv: its threshold; --threshold is the verifier's")
    add(
        "--cm-system", metavar="NAME", help="sasv: which system, if --cm is an experiment directory"
    )
    add("--data", required=True, type=Path, metavar="DATA", help=DATA_HELP)
    add("--out", required=True, type=Path, metavar="DIR", help="gets the report and the audio")
    budget = parser.add_mutually_exclusive_group().add_argument
    several = {"nargs": "+", "action": "extend", "type": _numbers}
    budget("--eps", **several, help="L-inf budgets, as in 0.002 or 20/32768; full scale is 1")  # type: ignore[arg-type]
    budget("--snr", **several, dest="snr_db", metavar="DB", help="least signal-to-noise ratios")  # type: ignore[arg-type]
    budget("--clean-only", action="store_true", help="no attack: clean scores and plain edits")
    add(
        "--threshold",
        type=float,
        help="cm, asv: accept scores above it (default: set at the clean EER of --dev; without "
        "that, 0 for two logits, a recipe's verifier's own, or else the clean EER of --data)",
    )
    add("--dev", type=Path, metavar="DATA", help="other clean data, on which thresholds are set")
    add("--dev-protocol", type=Path, metavar="FILE", help="its labels; --dev is by default --data")
    add("--dev-trials", type=Path, metavar="FILE", help="its trials; --dev is by default --data")
    add("--dev-subset", metavar="NAME", help="its rows there, or else in --protocol or --trials")
    add("--dev-speaker-level", type=int, metavar="N", help="if it is not --speaker-level")
    add(
        "--defense",
        dest="defenses",
        action="append",
        default=[],
        metavar="NAME",
        help=f"put in front of the model, as often as you like: {_TRANSFORMS}",
    )
    for flag, about in _REPEATED.items():
        add(f"--{flag}", dest=f"{flag}s", action="append", default=[], metavar="NAME", help=about)
    add(
        "--threat",
        metavar="NAME",
        help="another threat model: masked[=DB], whole_lsb or FILE.py:FUNCTION; or malafide, "
        "malacopula or universal, which are fitted on --dev, or read from a file by NAME=FILE",
    )
    add(
        "--queries", type=int, metavar="N", help="give the attacker so many scores, and no gradient"
    )
    add("--detector", metavar="NAME", help="flag inputs whose score this transform moves far")
    add(
        "--fpr", type=float, default=0.05, help="the detector's false-positive rate (default: 0.05)"
    )
    add("--max-samples", type=int, metavar="N", help="audit so many, with the classes in turn")
    add("--max-seconds", type=float, metavar="S", help="cut each utterance to this length")
    add(
        "--certify",
        type=number,
        metavar="SIGMA",
        help="also give a lower bound, by randomised smoothing with noise of this deviation",
    )
    add("--certify-draws", type=int, metavar="N", help="its votes an example (default: 10000)")
    add("--quick", action="store_true", help="weaker attacks, for a first look")
    add(
        "--fail-under",
        type=float,
        metavar="PCT",
        help=f"exit with {REFUSED} if the robust accuracy at any budget is below this",
    )
    add(
        "--strict",
        action="store_true",
        help=f"exit with {UNTRUSTED} if a sanity check shows that the result cannot be trusted",
    )
    add("--minutes", type=float, help="stop after this time, and report on what was done")
    add("--nj", type=int, default=1, metavar="N", help="processes, which take the GPUs in turn")
    add(
        "--precision",
        default="auto",
        help="of the gradient steps: fp32, bf16 or fp16 (default: as a short trial finds); "
        "results are always judged in full precision",
    )
    add("--seed", type=int, default=0)
    add("--device", default="auto", help="such as cpu or cuda:1 (default: a GPU if there is one)")
    add("--json", action="store_true", help="print results.json")
    add_reading_options(parser)
    parser.set_defaults(run=_audit)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """For every command that takes a user's model."""
    add = parser.add_argument
    add(
        "--model",
        required=True,
        help="aasist=FILE, campplus=FILE, wespeaker=DIR, transformers=DIR_OR_ID, onnx=FILE or "
        "torchscript=FILE; FILE.py:FUNCTION or MODULE:FUNCTION that returns a module for (batch, "
        "samples); an experiment directory; a hardened model; a saved cascade; or a SpeechBrain "
        "folder or hub id",
    )
    add("--output", metavar="KEY", help="which of the model's outputs, by key or position from 0")
    add("--sample-rate", type=int, metavar="HZ", help="the model's, if it is not 16000")
    add(
        "--bonafide-class",
        type=int,
        metavar="N",
        help="cm: which logit is bona fide, from 0; for one score, 0 says that high is spoof",
    )
    add("--system", metavar="NAME", help="which system of an experiment directory")
    add("--labels", type=Path, metavar="FILE", help="sid: the speakers in the model's order")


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
