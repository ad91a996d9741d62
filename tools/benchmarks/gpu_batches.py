"""How full an audit's batches are, and how often it waits, on the tests' pretend GPU.

Every pass of the model counts: those that try it out, judge it and attack it.
Usage: python tools/benchmarks/gpu_batches.py OPTIONS, those of asvadv audit but for --device
"""

import runpy
import statistics
import sys
from pathlib import Path
from unittest import mock

import timing

from asvadv.attacks.passes import Passes
from asvadv.cli.main import main as asvadv
from asvadv.evaluation.system import System


def main() -> None:
    fake_gpu = runpy.run_path(str(Path(__file__).parents[2] / "tests/gpu/fake_gpu.py"))["fake_gpu"]
    rows, steps, raw, probe = [], [], System.raw, Passes.probe

    def counted_raw(system: System, inputs: dict, *more: object) -> object:
        rows.append(len(inputs["audio"]))
        return raw(system, inputs, *more)

    def counted_probe(*given: object) -> object:
        steps.append(1)
        return probe(*given)

    with (
        fake_gpu() as gpu,
        mock.patch.object(System, "raw", counted_raw),
        mock.patch.object(Passes, "probe", counted_probe),
    ):
        if asvadv(["audit", *sys.argv[1:], "--device", str(gpu.device), "--precision", "fp32"]):
            sys.exit(1)
    means = (f"{statistics.mean(each):.1f}" for each in (rows, gpu.batches))
    header = "passes", "mean batch", "in the convolutions", "attack steps", "waits in all"
    timing.print_table(header, [[len(rows), *means, len(steps), gpu.waits.total()]])
    print(dict(gpu.waits))


if __name__ == "__main__":
    main()
