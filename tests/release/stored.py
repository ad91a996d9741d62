"""Unpacking and running what a release stored. ``tools/pin_release`` runs the release with it too.

Stored files hold absolute paths, and a job's record holds digests of such files. So the archive
has placeholders, and unpacking fills them in and renews the digests by format 1's rule, which is
written out here. ``tools/pin_release`` checks that this gives back the release's very bytes.
"""

import contextlib
import hashlib
import io
import json
import os
import sys
import tarfile

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from asvadv.cli import main, step

ROOT, PYTHON = "@ROOT@", "@PYTHON@"
ROW_NAMES = "system", "attack", "defense", "eps", "metric", "fpr", "condition", "domain"


def unpack(archive, root):
    """Every file gets the time 0, so that one that is written again stands out."""
    with tarfile.open(archive) as files:
        for member in files:
            content = files.extractfile(member).read()
            if member.name != "expected.json":  # its commands are split into words first
                content = content.replace(ROOT.encode(), os.fsencode(root))
                content = content.replace(PYTHON.encode(), os.fsencode(sys.executable))
            path = root / member.name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            path.chmod(member.mode)
    for exp_dir in root.glob("exp/*"):
        for path in exp_dir.rglob("job.json"):
            text = path.read_text()
            for name, digest in json.loads(text)["inputs"].items():
                if digest is not None:
                    text = text.replace(
                        f'"{name}": "{digest}"', f'"{name}": "{_digest(exp_dir / name)}"'
                    )
            path.write_text(text)
    for path in root.rglob("*"):
        os.utime(path, (0, 0))


def _digest(folder):
    total = hashlib.sha256()
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(set(names) - {"job.json", "hparams.yaml"}):
            if not name.startswith("."):
                path = folder / parent / name
                total.update(f"{path.relative_to(folder)}\0{path.stat().st_size}\0".encode())
                total.update(path.read_bytes())
    return total.hexdigest()


def written(folder):
    """The files that were written since unpacking, hidden ones apart."""
    return [path for path in folder.rglob("[!.]*") if path.is_file() and path.stat().st_mtime]


def assert_has_rows(rows, before, compare=None):
    """Each row of ``before`` is there, with its values under ``compare`` or under all its keys."""
    assert before
    for row in before:
        name = {key: row[key] for key in ROW_NAMES if key in row}
        keys = row if compare is None else compare
        wanted = {key: _about(row[key]) for key in keys if key in row}
        found = [{key: r.get(key) for key in wanted} for r in rows if name.items() <= r.items()]
        assert wanted in found, f"{name} was {wanted}, and is now {found}"


def _about(value):
    return pytest.approx(value, rel=1e-3, abs=1e-5) if isinstance(value, float | list) else value


def asvadv(root, command):
    """Run a command that must succeed, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = main.main([word.replace(ROOT, str(root)) for word in command.split()])
    assert status == 0, f"asvadv {command}: exit status {status}"
    return output.getvalue()


class Experiment:
    """A stored experiment, called job by job as ``egs_common`` calls it."""

    def __init__(self, root, name, plan, recipes):
        self.folder, self.recipe, self.plan = root / "exp" / name, recipes / name, plan
        self.options = [f"--hparams={plan['hparams']}", f"--exp-dir={self.folder}"]
        if plan["data_root"]:
            self.options.append(f"--data-root={root / plan['data_root']}")

    def arguments(self, job):
        name, _, system = job.partition("/")
        which = [f"--systems={system}", "--each-system"] if system else []
        recipe = [f"--hparams-dir={self.recipe / 'hparams'}", "--preset=mini"]
        return [*recipe, *self.options, f"--systems={self.plan['systems']}", name, *which]

    def call(self, job, *flags):
        return step.main([*self.arguments(job), *flags])

    def run(self, *jobs):
        """Returns the number of optimiser steps that the jobs took."""
        steps = []
        with register_optimizer_step_post_hook(lambda *_: steps.append(1)):
            for job in jobs:
                assert self.call(job) == 0, f"{job} failed"
        return len(steps)

    def report(self):
        assert self.call("report", "--always") == 0
        return json.loads((self.folder / "results.json").read_text())["rows"]

    def resume(self):
        """Finish the interrupted training. Returns its steps, and how far the weights moved."""
        before = self._weights()
        steps = self.run(self.plan["interrupted"])
        return steps, float((self._weights() - before).norm())

    def _weights(self):
        [path] = (self.folder / self.plan["interrupted"]).rglob("CKPT*/model.ckpt")
        weights = sorted(torch.load(path).items())
        return torch.cat([each.flatten() for name, each in weights if name.endswith("weight")])
