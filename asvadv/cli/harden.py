"""``asvadv harden``."""

import argparse
import contextlib
import json
import sys
from pathlib import Path

from asvadv.cli.audit import add_model_options, number
from asvadv.cli.data import DATA_HELP, add_reading_options

_OWN = ("run", "model", "data", "json")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Fine-tune a copy of a trained model against attacks, and audit it before and after on "
        "audio that is held out. A verifier needs no labels. The same command resumes a run "
        "that was interrupted, and torchrun spreads it over several GPUs."
    )
    add = parser.add_argument
    add(
        "--task",
        required=True,
        choices=("sid", "cm", "asv"),
        help="what the model does: speaker identification (sid), spoofing countermeasure (cm) "
        "or verification (asv)",
    )
    add_model_options(parser)
    add("--data", required=True, type=Path, metavar="DATA", help=DATA_HELP)
    add(
        "--eps",
        required=True,
        type=number,
        help="the L-inf budget to train and audit at, as in 0.002 or 20/32768; full scale is 1",
    )
    add(
        "--out",
        required=True,
        type=Path,
        metavar="DIR",
        help="the folder for the hardened model and the report",
    )
    length = parser.add_mutually_exclusive_group().add_argument
    length("--minutes", type=float, metavar="N", help="train for N minutes")
    length(
        "--updates",
        type=int,
        metavar="N",
        help="train for N updates of the weights (default: 2000)",
    )
    for name, use in ("dev", "sets the new threshold"), ("test", "is audited"):
        about = f"audio that {use} (default: held out of --data)"
        add(f"--{name}", type=Path, metavar="DATA", help=about)
        for kind, holds in ("protocol", "labels"), ("trials", "trials"):
            about = f"the {name} set's {holds}; without --{name}, their audio is in --data"
            add(f"--{name}-{kind}", type=Path, metavar="FILE", help=about)
    # Where an option is left out, the function's own default holds.
    add = parser.add_argument_group("training", argument_default=argparse.SUPPRESS).add_argument
    add(
        "--noise",
        type=number,
        metavar="SIGMA",
        help="also train with Gaussian noise of this standard deviation, and have both audits "
        "certify with it by randomised smoothing",
    )
    add(
        "--floor",
        type=float,
        metavar="X",
        help="put a soft floor under the model's log spectrum, at the level of a tone of X "
        "times --eps; 0 for none (default: 2)",
    )
    add("--lr", type=float, help="AdamW's highest learning rate (default: 0.0002)")
    add(
        "--batch-size", type=int, metavar="N", help="the crops in each process's batch (default: 8)"
    )
    add(
        "--crop-seconds",
        type=float,
        metavar="S",
        help="the length of a training crop (default: 1.5 for asv, 2 for sid and 4 for cm)",
    )
    add(
        "--attack-steps",
        type=int,
        metavar="N",
        help="the steps of the PGD attack on each training batch (default: 2)",
    )
    add(
        "--precision",
        help="the precision of training and of the audits' gradient steps: fp32, bf16 or fp16 "
        "(default: chosen by a short timing test)",
    )
    add("--seed", type=int, help="the seed of every random draw (default: 0)")
    add(
        "--device",
        default="auto",
        help="the device, such as cpu or cuda:1 (default: a GPU if there is one)",
    )
    add = parser.add_argument_group(
        "the two audits", argument_default=argparse.SUPPRESS
    ).add_argument
    add("--max-samples", type=int, metavar="N", help="audit at most N examples (default: 100)")
    add("--max-seconds", type=float, metavar="S", help="cut each held-out recording to this length")
    add(
        "--whole-enrolments",
        action="store_true",
        help="let --max-seconds cut only the test side of a trial",
    )
    add("--quick", action="store_true", help="run shorter, weaker attacks, for a first look")
    about = "each audit's time limit, or inf (default: --minutes if given, and at least 1)"
    add("--audit-minutes", type=float, metavar="N", help=about)
    parser.add_argument(
        "--json", action="store_true", help="print results.json in place of the tables"
    )
    add_reading_options(parser)
    parser.set_defaults(run=_harden)


def _harden(arguments: argparse.Namespace) -> None:
    from asvadv.harden import harden
    from asvadv.harden.processes import is_first
    from asvadv.report.results import Results
    from asvadv.report.text import as_text

    options = {name: value for name, value in vars(arguments).items() if name not in _OWN}
    with contextlib.redirect_stdout(sys.stderr):  # the user's model may print
        results = harden(arguments.model, arguments.data, **options)
    if is_first() and arguments.json:
        print(json.dumps(results, indent=1))
    elif is_first():
        print(as_text({arguments.out: Results.read(arguments.out)}))
        print(f"Model: {arguments.out}\nReport: {arguments.out / 'report.html'}")
