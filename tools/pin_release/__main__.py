"""Write the fixtures of tests/release with a release's own code.

Usage: tools/venv/bin/python tools/pin_release COMMIT

They go to tests/release/VERSION, and the tests take every such folder. Pin each release once.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

REPO = Path(__file__).resolve().parents[2]


def main() -> None:
    parser = argparse.ArgumentParser(prog="pin_release", description=__doc__.splitlines()[0])
    parser.add_argument("commit", help="the release's commit or tag")
    parser.add_argument("--checkout", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.checkout:
        return pin(arguments.checkout)
    with tempfile.TemporaryDirectory() as checkout:
        git = ["git", "-C", str(REPO), "archive", arguments.commit]
        subprocess.run(
            ["tar", "-x", "-C", checkout], input=subprocess.check_output(git), check=True
        )
        paths = os.pathsep.join([checkout, str(REPO / "tests/release")])
        environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
        again = [sys.executable, __file__, arguments.commit, f"--checkout={checkout}"]
        sys.exit(subprocess.run(again, env=environment).returncode)


def pin(checkout: Path) -> None:
    from archive import pack
    from experiments import store_experiments
    from products import store_products
    from snapshot import describe_release, record_jobs

    import asvadv

    if not Path(asvadv.__file__).is_relative_to(checkout):
        sys.exit(f"asvadv was imported from {asvadv.__file__}, and not from the release")
    out = REPO / "tests/release" / asvadv.__version__
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch).resolve() / "stored"
        write_json(root.parent / "surface.json", describe_release(checkout, root.parent))
        expected = {"experiments": store_experiments(checkout, root), **store_products(root)}
        write_json(root / "jobs.json", record_jobs(checkout, root.parent))
        write_json(root / "expected.json", expected)
        pack(root, root.with_suffix(".tar.xz"), forbidden=[scratch, checkout, REPO])
        out.mkdir(exist_ok=True)
        for name in "stored.tar.xz", "surface.json":
            shutil.copyfile(root.parent / name, out / name)
    print(f"Pinned {asvadv.__version__} in {out}")


def write_json(path: Path, content: dict) -> None:
    path.write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    main()
