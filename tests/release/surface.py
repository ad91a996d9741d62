"""Describing the public surface. ``tools/pin_release`` describes a release with the same code."""

import argparse
import ast
import hashlib
import inspect
import os
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from unittest import mock

import torch
from ruamel.yaml import YAML
from torch import nn

from asvadv.cli import main, step
from asvadv.data import DataDir, Utterance

PROGRAMS = {"asvadv": main.main, "step.py": step.main}


def signature(function):
    """The parameters as Python writes them. A default that is no literal is its class's name."""
    parameters = [
        each.replace(annotation=each.empty, default=_default(each.default))
        for each in inspect.signature(function).parameters.values()
    ]
    return re.sub(r"'<(\w+)>'", r"\1", str(inspect.Signature(parameters)))


def _default(value):
    if value is inspect.Parameter.empty or isinstance(value, str | float | int | tuple | None):
        return value
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def broken_calls(before, now):
    """The ways in which a call that suits the signature ``before`` could go wrong ``now``."""
    (old_order, old, old_stars), (order, new, stars) = _parse(before), _parse(now)
    faults = [f"{star} is gone" for star in old_stars - stars]
    if order[: len(old_order)] != old_order:
        faults.append("the positional arguments have changed")
    for name, default in old.items():
        if name not in new:
            faults.append(f"{name} is gone")
        elif default is not None and new[name] != default:
            faults.append(f"the default of {name} has changed")
    return faults + [f"{name} is required" for name in new.keys() - old.keys() if new[name] is None]


def _parse(text):
    """The positional names in order, each keyword's default or None, and the starred kinds."""
    found = ast.parse(f"def function{text}: pass").body[0].args
    order = [each.arg for each in found.posonlyargs + found.args]
    defaults = [None] * (len(order) - len(found.defaults)) + found.defaults + found.kw_defaults
    names = order + [each.arg for each in found.kwonlyargs]
    keywords = list(zip(names, defaults, strict=True))[len(found.posonlyargs) :]
    stars = {star for star, has in [("*args", found.vararg), ("**kwargs", found.kwarg)] if has}
    return order, {name: default and ast.unparse(default) for name, default in keywords}, stars


def example_of(cls, folder):
    """An instance of a public class, with the default of each argument that has one."""
    from asvadv import attacks, defenses

    (folder / "feats.scp").write_text("ann-1 feats.ark:6\n")
    (folder / "feats.ark").touch()
    layer, zero, utterance = nn.Linear(2, 2), torch.zeros(1), Utterance("ann-1", "ann", "1.wav", 1)
    thresholds = defenses.Thresholds(0.0, 0.0, 0.0)
    arguments = {
        **dict.fromkeys(["APGD", "BIM", "BurstSearch", "FGSM", "MIFGSM", "PGD"], (0.1,)),
        "AdversarialBrain": ({"model": layer}, torch.optim.SGD, {"adversary": None}),
        "AsvRates": (0.1, 0.1, 0.1),
        "AtomicCheckpointer": (folder,),
        "AttackResult": (zero,) * 6,
        "Cascade": (layer, layer, {"audio": defenses.MedianFilter()}, thresholds),
        "DataDir": ([utterance],),
        "DetCurve": (zero,) * 3,
        "FeatureStore": (folder / "feats.scp",),
        "Goal": (zero,),
        "GradientAttack": (0.1, 1),
        "HifiGan": (layer, 16000),
        "LocalAttention": (4, 4),
        "Muon": (layer.parameters(),),
        "RandomCrops": (DataDir([utterance]), 0.5),
        "ScoreDifferenceDetector": (layer, layer),
        "SpeakerCNN": (2,),
        "SpeechBrainEncoder": (layer, layer),
        "StraightThrough": (layer,),
        "Thresholds": (0.0, 0.0, 0.0),
        "Trial": ("ann-1", "ann-2", True),
        "UndetectedTrial": (0.5, 0.1),
        "Utterance": ("ann-1", "ann", "1.wav"),
        "Verifier": (layer,),
        "WeightedSum": ([attacks.Margin()],),
    }
    return cls(*arguments.get(cls.__name__, ()))


def weights_digest(module):
    """Of the names and shapes in a state dict, which must match for a checkpoint to load."""
    shapes = sorted((name, list(values.shape)) for name, values in module.state_dict().items())
    return hashlib.sha256(repr(shapes).encode()).hexdigest()[:12]


class _Parsed(BaseException):
    pass


def intercepted(program, arguments, look):
    """Start a program, and stop it with ``look(parser, parse)`` where it would parse its flags."""
    parse_args = argparse.ArgumentParser.parse_args

    def stop(parser, *given, **named):
        raise _Parsed(look(parser, lambda: parse_args(parser, *given, **named)))

    with mock.patch.object(argparse.ArgumentParser, "parse_args", stop):
        try:
            PROGRAMS[program](arguments)
        except _Parsed as parsed:
            return parsed.args[0]
    raise AssertionError(f"{program} did not parse its arguments with argparse")


def yaml_keys(recipe, preset, system, exp_dir):
    """The dotted keys of a preset laid over its base, from the record that a run leaves."""
    call = [f"--hparams-dir={recipe / 'hparams'}", f"--preset={preset}", f"--exp-dir={exp_dir}"]
    assert step.main(["check-settings", *call, f"--systems={system}"]) == 0
    return set(_keys(YAML().load(exp_dir / "hparams.yaml")))


def _keys(tree, above=""):
    for key, value in tree.items():
        yield f"{above}{key}"
        if isinstance(value, Mapping):
            yield from _keys(value, f"{above}{key}.")


def run_sh(recipe, *arguments, **variables):
    """Call a recipe on the CPU, with none of the caller's settings for recipes."""
    ours = re.compile("ASVADV_.*|ASVSPOOF2019|BTAS|LIBRISPEECH|VOXCELEB1")
    kept = {name: value for name, value in os.environ.items() if not ours.fullmatch(name)}
    return subprocess.run(
        [recipe / "run.sh", "--ngpu", "0", "--nj", "1", *arguments],
        env=kept | {"ASVADV_PYTHON": sys.executable, "OMP_NUM_THREADS": "1"} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run_sh_options(recipe):
    """The options that ``--help`` lists."""
    return re.findall(r"^ +(--[a-z-]+)", run_sh(recipe, "--help").stdout, re.MULTILINE)


def dry_run(recipe, folder, *arguments, **variables):
    """What ``run.sh`` prints when its Python only echoes its arguments, and there is video."""
    python = Path(folder, "python")
    python.write_text('#!/bin/sh\necho "python $*"\n')
    python.chmod(0o755)
    for name in "align/aligned", "faces", "verifiers":
        (folder / "exp" / name).mkdir(parents=True, exist_ok=True)
    (folder / "exp/faces/crops.json").touch()
    return run_sh(
        recipe, "--exp-dir", folder / "exp", *arguments, ASVADV_PYTHON=str(python), **variables
    )


def calls_by_stage(output):
    """For each stage of a dry run, the ``step`` or ``step/system`` of this recipe's own jobs."""
    stages = {}
    for line in output.splitlines():
        if heading := re.match(r"== Stage (\d+)", line):
            jobs = stages[heading[1]] = []
        elif stages and (call := re.match(r"python .*/exp --data-root=(.*)", line)):
            name = re.search(r"--gpus=\d+ (\w+)", call[1])[1]
            systems = re.search(r"--systems=((?:(?! --).)*) --each-system", call[1])
            jobs += [f"{name}/{each}" for each in systems[1].split()] if systems else [name]
    # The report follows whichever stage is the last.
    return {number: [job for job in jobs if job != "report"] for number, jobs in stages.items()}
