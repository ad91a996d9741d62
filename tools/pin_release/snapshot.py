"""The release's public surface, and the settings that its jobs record."""

import argparse
import importlib
import inspect
import json
import pydoc
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import surface
from ruamel.yaml import YAML
from torch import nn

from asvadv.cli import step

PACKAGES = "attacks audit brains data data.datasets defenses features metrics models"
DOCUMENTED = ["asvadv.steps.preparing.describe_data", "asvadv.steps.preparing.with_durations"]
PROTOCOLS = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}
# A value for the flags that are not content with any word.
VALUES = {"--defense": "median", "--detector": "gl_lin", "--column": "2", "--device": "cpu"}


def describe_release(checkout: Path, scratch: Path) -> dict[str, Any]:
    modules = ["asvadv", *(f"asvadv.{name}" for name in PACKAGES.split())]
    exported = [
        f"{name}.{key}" for name in modules for key in importlib.import_module(name).__all__
    ]
    yaml = "".join(path.read_text() for path in checkout.glob("recipes/*/hparams/*.yaml"))
    named = sorted(set(re.findall(r"!\w+:(asvadv\.[\w.]+)", yaml)))
    found = {path: pydoc.locate(path) for path in exported + named + DOCUMENTED}
    return {
        "exported": exported,
        "named_in_yaml": named,
        "constants": {path: each for path, each in found.items() if not callable(each)},
        "signatures": {
            path: surface.signature(each)
            for path, each in found.items()
            if callable(each) and not (inspect.isclass(each) and issubclass(each, Exception))
        },
        "classes": {
            path: describe_class(found[path], found, scratch)
            for path in exported
            if inspect.isclass(found[path])
        },
        "commands": {
            name: described
            for program in surface.PROGRAMS
            for name, described in describe_commands(
                program, surface.intercepted(program, [], lambda parser, _: parser)
            )
        },
        "recipes": {path.name: describe_recipe(path, scratch) for path in recipes(checkout)},
    }


def recipes(checkout: Path) -> list[Path]:
    return sorted(path.parent for path in checkout.glob("recipes/*/run.sh"))


def presets(recipe: Path) -> list[str]:
    return sorted(path.stem for path in recipe.glob("hparams/*.yaml") if path.stem != "base")


def describe_class(cls: type, public: dict[str, Any], scratch: Path) -> dict[str, Any]:
    """What a class inherits from another library is that library's to keep."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("asvadv")]
    foreign = next(base for base in cls.__mro__ if base not in ours)
    bases = [path for path, each in public.items() if each in ours[1:]]
    if foreign is not object:
        bases.append(f"{foreign.__module__}.{foreign.__name__}")
    instance = surface.example_of(cls, scratch)
    source = "".join(inspect.getsource(base) for base in ours)
    names = {name for base in ours for name in vars(base)}
    names |= {name for base in ours for name in inspect.get_annotations(base)}
    names |= {name for name in dir(instance) if re.search(rf"self\.{name}\b[^=(\n]* = ", source)}
    names = {n for n in names if (n[0] != "_" or n in PROTOCOLS) and hasattr(instance, n)}
    methods = {name for name in names if inspect.isroutine(getattr(instance, name))}
    described = {
        "bases": " ".join(bases),
        "attributes": " ".join(sorted(names - methods)),
        "fields": " ".join(getattr(cls, "_fields", [])),
        "methods": {name: surface.signature(getattr(instance, name)) for name in sorted(methods)},
        "weights": isinstance(instance, nn.Module) and surface.weights_digest(instance),
    }
    return {key: value for key, value in described.items() if value}


def describe_commands(name: str, parser: argparse.ArgumentParser) -> Iterator[tuple[str, dict]]:
    """``calls`` holds a valid line for each flag and choice. ``defaults`` adds to the first."""
    actions = [a for a in parser._actions if not isinstance(a, argparse._HelpAction)]
    for action in actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, command in action.choices.items():
                yield from describe_commands(f"{name} {word}", command)
            return
    groups = [g._group_actions for g in parser._mutually_exclusive_groups if g.required]
    required = [a for a in actions if a.required or any(a is group[0] for group in groups)]
    calls = [" ".join(next(spellings(each)) for each in required)]
    for action in actions:
        others = [
            next(spellings(each))
            for each in required
            if each is not action and not any(each in g and action in g for g in groups)
        ]
        if action.option_strings:
            lines = (" ".join([*others, words]) for words in spellings(action))
            calls += [line for line in lines if sorted(line.split()) != sorted(calls[0].split())]
    defaults = {
        action.option_strings[0]: str(action.default)
        for action in actions
        if action.nargs is None and action.default not in (None, [])
    }
    yield name, {"calls": calls, "defaults": defaults}


def spellings(action: argparse.Action) -> Iterator[str]:
    for flag in action.option_strings or [""]:
        word = VALUES.get(flag, "x" if action.type in (None, Path) else "2")
        for value in action.choices or [word]:
            count = {0: 0, None: 1, "+": 2}[action.nargs]
            yield " ".join([flag, *[value] * count]).strip()


def describe_recipe(recipe: Path, scratch: Path) -> dict[str, Any]:
    folder, system = Path(tempfile.mkdtemp(dir=scratch)), layers(recipe, "systems")[0]
    keys = {preset: surface.yaml_keys(recipe, preset, system, folder) for preset in presets(recipe)}
    shared = set.intersection(*keys.values())
    stages = surface.calls_by_stage(surface.dry_run(recipe, folder).stdout)
    return {
        "options": " ".join(surface.run_sh_options(recipe)),
        "stages": {number: " ".join(jobs) for number, jobs in stages.items()},
        "system": system,
        "keys": by_top_key(shared),
        "preset_keys": {preset: by_top_key(own - shared) for preset, own in keys.items()},
    }


def by_top_key(keys: set[str]) -> list[str]:
    """A line for each top-level key that has others below it, and the rest in lines of eight."""
    leaves = sorted(key for key in keys if not any(other.startswith(f"{key}.") for other in keys))
    plain = [key for key in leaves if "." not in key]
    lines = [" ".join(plain[start : start + 8]) for start in range(0, len(plain), 8)]
    for top in sorted({key.partition(".")[0] for key in leaves if "." in key}):
        below = [key.partition(".")[2] for key in leaves if key.startswith(f"{top}.")]
        lines.append(f"{top}: {' '.join(below)}")
    return lines


def layers(recipe: Path, group: str) -> list[str]:
    return list(YAML().load(recipe / "hparams/base.yaml").get(group, []))


def record_jobs(checkout: Path, scratch: Path) -> dict[str, Any]:
    """By recipe and preset, the record of each step for each system and detector."""
    records: dict[str, Any] = {}
    for recipe in recipes(checkout):
        folder = Path(tempfile.mkdtemp(dir=scratch))
        systems, detectors = layers(recipe, "systems"), layers(recipe, "detectors")
        choice = ["--systems", " ".join(systems)]
        choice += ["--detectors", " ".join(detectors)] if detectors else []
        stages = surface.calls_by_stage(surface.dry_run(recipe, folder, *choice).stdout)
        by_step: dict[str, set[str]] = {}
        for job in {job for jobs in stages.values() for job in jobs}:
            name, _, system = job.partition("/")
            if "/" not in system or system.startswith(f"{systems[0]}/"):  # one system a detector
                by_step.setdefault(name, set()).add(system)
        for preset in presets(recipe):
            exp_dir = folder / preset
            call = [f"--hparams-dir={recipe}/hparams", f"--preset={preset}", f"--exp-dir={exp_dir}"]
            for name, each in by_step.items():
                which = [f"--systems={' '.join(each)}", "--each-system"] if any(each) else []
                assert step.main([*call, name, *which, "--open"]) == 0
            records.setdefault(recipe.name, {})[preset] = {
                path.parent.relative_to(exp_dir).as_posix(): json.loads(path.read_text())
                for path in sorted(exp_dir.rglob("job.json"))
            }
    return records
