"""Nothing that a release made public has gone, or changed under its callers."""

import importlib
import os

import pytest
from hyperpyyaml import load_hyperpyyaml

from asvadv.cli.main import main

from . import surface


def imported(path):
    """What an import statement finds. The path may end in a class's method."""
    module, _, name = path.rpartition(".")
    if module.rpartition(".")[2][0].isupper():
        return getattr(imported(module), name)
    return getattr(importlib.import_module(module), name)


def test_names_are_still_exported(pinned):
    parts = [path.rpartition(".") for path in pinned["exported"]]
    assert [p for p in parts if p[2] not in importlib.import_module(p[0]).__all__] == []
    assert {path: imported(path) for path in pinned["constants"]} == pinned["constants"]


def test_yaml_finds_what_the_recipes_named(pinned):
    for path in pinned["named_in_yaml"]:
        found = load_hyperpyyaml(f"found: !name:{path}")["found"]
        assert getattr(found, "func", found) == imported(path), path


def test_functions_steps_and_classes_take_the_same_calls(pinned):
    faults = [
        f"{path}: {fault}"
        for path, before in pinned["signatures"].items()
        for fault in surface.broken_calls(before, surface.signature(imported(path)))
    ]
    assert faults == []


def test_classes_keep_their_members_and_the_layout_of_their_weights(pinned, tmp_path):
    faults = []
    for path, before in pinned["classes"].items():
        instance = surface.example_of(imported(path), tmp_path)
        methods = before.get("methods", {})
        for base in before.get("bases", "").split():
            if not isinstance(instance, imported(base)):
                faults.append(f"{path} is no {base}")
        for name in [*before.get("attributes", "").split(), *methods]:
            if not hasattr(instance, name):
                faults.append(f"{path}.{name} is gone")
            elif name in methods:
                now = surface.signature(getattr(instance, name))
                faults += [f"{path}.{name}: {f}" for f in surface.broken_calls(methods[name], now)]
        if "fields" in before and " ".join(instance._fields) != before["fields"]:
            faults.append(f"{path} no longer unpacks as {before['fields']}")
        if "weights" in before and surface.weights_digest(instance) != before["weights"]:
            faults.append(f"{path} no longer has the state dict of its checkpoints")
    assert faults == []


@pytest.mark.parametrize(
    ("now", "breaks"),
    [
        ("(a, b=1, *, c=2, **rest)", False),
        ("(a=0, b=1, c=2, d=3, *, e=4, **other)", False),
        ("(a, *, c=2, **rest)", True),
        ("(a, *, b=1, c=2, **rest)", True),
        ("(a, /, b=1, *, c=2, **rest)", True),
        ("(a, d=3, b=1, *, c=2, **rest)", True),
        ("(a, b, *, c=2, **rest)", True),
        ("(a, b=1, *, c=3, **rest)", True),
        ("(a, b=1, *, c=2, d, **rest)", True),
        ("(a, b=1, *, c=2)", True),
    ],
)
def test_only_additions_count_as_compatible(now, breaks):
    assert bool(surface.broken_calls("(a, b=1, *, c=2, **rest)", now)) == breaks


def parsed(call):
    program, *words = call.split()
    try:
        return surface.intercepted(program, words, lambda _, parse: vars(parse()))
    except SystemExit:
        pytest.fail(f"'{call}' is refused")


def test_commands_take_the_same_flags_with_the_same_defaults(pinned):
    for command, before in pinned["commands"].items():
        plain, *_ = (parsed(f"{command} {call}") for call in before["calls"])
        for flag, default in before["defaults"].items():
            given = parsed(f"{command} {before['calls'][0]} {flag}={default}")
            # None leaves the default to the code behind the command.
            changed = [key for key, value in plain.items() if value not in (None, given[key])]
            assert changed == [], f"{command}: the default of {flag} has changed"


def test_version_is_printed(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert stop.value.code == 0 and capsys.readouterr().out.startswith("asvadv ")


def test_each_preset_keeps_its_keys(pinned, repo, recipe, tmp_path):
    before = pinned["recipes"][recipe]
    for preset, own in before["preset_keys"].items():
        keys = set()
        for top, _, names in (line.rpartition(": ") for line in before["keys"] + own):
            keys |= {f"{top}.{name}" if top else name for name in names.split()}
        now = surface.yaml_keys(repo / "recipes" / recipe, preset, before["system"], tmp_path)
        assert keys - now == set(), preset


def test_run_sh_keeps_its_options_and_stages(pinned, recipe, tmp_path):
    before, folder = pinned["recipes"][recipe], tmp_path / "copy"
    assert main(["recipe", recipe, str(folder)]) == 0
    assert set(before["options"].split()) - set(surface.run_sh_options(folder)) == set()
    done = surface.dry_run(folder, tmp_path)
    assert done.returncode == 0, done.stdout
    stages = surface.calls_by_stage(done.stdout)
    for number, jobs in before["stages"].items():
        assert set(jobs.split()) - set(stages[number]) == set(), f"stage {number}"


def test_variables_name_the_corpus(repo, recipe, tmp_path):
    variable = {recipe.upper(): str(tmp_path)}
    options = "--preset", "small", "--stop-stage", "1"
    done = surface.dry_run(repo / "recipes" / recipe, tmp_path, *options, **variable)
    assert f"--data-root={tmp_path} " in done.stdout


def test_a_variable_chooses_slurm(repo, tmp_path):
    for name, body in ("squeue", ""), ("sbatch", f"touch '{tmp_path}/submitted'"):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"ASVADV_BACKEND": "slurm", "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = surface.dry_run(repo / "recipes/LibriSpeech", tmp_path, **variables)
    assert (tmp_path / "submitted").exists(), done.stdout
