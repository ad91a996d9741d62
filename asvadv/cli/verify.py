"""``asvadv verify``."""

import argparse
import json
import math
from pathlib import Path

from asvadv.cli.failure import REFUSED

_MEANINGS = {
    "detector": ("distance", "at most"),
    "countermeasure": ("log-odds", "above"),
    "verifier": ("cosine", "above"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Accept or reject a recording as the enrolled speaker's, by a saved cascade: a detector "
        "of adversarial input, a spoofing countermeasure and a verifier."
    )
    parser.add_argument(
        "--system",
        type=Path,
        required=True,
        metavar="DIR",
        help="a saved cascade, such as exp/cascades/lstm+opv; its modules.yaml can run code, "
        "so use only one that you trust",
    )
    parser.add_argument(
        "enrol", type=Path, metavar="ENROL", help="the enrolment recording of the claimed speaker"
    )
    parser.add_argument("test", type=Path, metavar="TEST", help="the recording to judge")
    parser.add_argument(
        "--fpr",
        "--frr",
        dest="frr",
        type=float,
        metavar="RATE",
        help="take the detector's threshold for this false-positive rate, such as 0.05 "
        "(default: the equal-error one)",
    )
    parser.add_argument("--json", action="store_true", help="print the verdict as JSON")
    parser.add_argument(
        "--fail-on-reject", action="store_true", help=f"exit with {REFUSED} on a rejection"
    )
    parser.set_defaults(run=_verify)


def _verify(arguments: argparse.Namespace) -> int:
    from asvadv.defenses import Cascade

    cascade = Cascade.load(arguments.system)
    cascade.thresholds.at(arguments.frr)  # a bad rate is refused before the videos are read
    enrolment = cascade.enrol(cascade.read_clip(arguments.enrol, enrolment=True))
    [verdict] = cascade.decide(cascade.read_clip(arguments.test), enrolment, arguments.frr)
    if arguments.json:
        scores = {gate: s if math.isfinite(s) else None for gate, s in verdict.scores.items()}
        print(json.dumps(verdict._asdict() | {"scores": scores}, indent=1))
    else:
        print("accept" if verdict.accepted else f"reject: refused by the {verdict.refused_by}")
        for gate, (score, passes) in _MEANINGS.items():
            found, limit = verdict.scores[gate], verdict.thresholds[gate]
            print(f"  {gate:<15}{score:<9}{found:>11.4g}   (must be {passes} {limit:.4g})")
    return REFUSED if arguments.fail_on_reject and not verdict.accepted else 0
