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
        "audio that is held out. A verifier needs no labels. The same command goes on with a run "
        "that was interrupted, and torchrun spreads it over several GPUs."
    )
    add = parser.add_argument
    add("--task", required=True, choices=("sid", "cm", "asv"), help="as for asvadv audit")
    add_model_options(parser)
    add("--data", required=True, type=Path, metavar="DATA", help=DATA_HELP)
    add("--eps", required=True, type=number, help="the L-inf budget, as in 0.002 or 20/32768")
    add("--out", required=True, type=Path, metavar="DIR", help="gets the model and the report")
    length = parser.add_mutually_exclusive_group().add_argument
    length("--minutes", type=float, metavar="N", help="train for so long")
    length("--updates", type=int, metavar="N", help="or for so many updates (default: 2000)")
    for name, use in ("dev", "sets the new threshold"), ("test", "is audited"):
        about = f"audio that {use} (default: held out of --data)"
        add(f"--{name}", type=Path, metavar="DATA", help=about)
        for kind, holds in ("protocol", "labels"), ("trials", "trials"):
            about = f"its {holds}; --{name} is by default --data"
            add(f"--{name}-{kind}", type=Path, metavar="FILE", help=about)
    # Where an option is left out, the function's own default holds.
    add = parser.add_argument_group("training", argument_default=argparse.SUPPRESS).add_argument
    add("--noise", type=number, metavar="SIGMA", help="train with this noise, and certify with it")
    add("--floor", type=float, metavar="X", help="the floor's height, in budgets (default: 2)")
    add("--lr", type=float, help="AdamW's highest learning rate (default: 0.0002)")
    add("--batch-size", type=int, metavar="N", help="crops for each process (default: 8)")
    add("--crop-seconds", type=float, metavar="S", help="default: asv 1.5, sid 2 and cm 4")
    add("--attack-steps", type=int, metavar="N", help="of PGD, for each update (default: 2)")
    add("--precision", help="fp32, bf16 or fp16 (default: as a short trial finds)")
    add("--seed", type=int)
    add("--device", default="auto", help="such as cpu or cuda:1 (default: a GPU if there is one)")
    add = parser.add_argument_group(
        "the two audits", argument_default=argparse.SUPPRESS
    ).add_argument
    add("--max-samples", type=int, metavar="N", help="attack so many examples (default: 100)")
    add("--max-seconds", type=float, metavar="S", help="cut each held-out recording to this length")
    add("--quick", action="store_true", help="weaker attacks, for a first look")
    about = "the time for each, or inf (default: --minutes, and at least 1)"
    add("--audit-minutes", type=float, metavar="N", help=about)
    parser.add_argument("--json", action="store_true", help="print results.json")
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
