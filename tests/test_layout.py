"""The direction of imports, and the public names."""

import ast
import importlib
import inspect
import subprocess
import sys
from collections import Counter

import pytest

LAYERS = [
    "cli",
    "harden",
    "audit",
    "steps",
    "loaders",
    "experiment",
    "report",
    "tasks",
    "evaluation",
    "threats",
    "channels",
    "brains",
    "attacks",
    "defenses",
    "models",
    "features",
    "corpora",
    "data",
    "metrics",
]
PUBLIC = ["attacks", "audit", "brains", "data", "data.datasets", "defenses", "features", "models"]
PUBLIC += ["loaders", "tasks", "threats", "harden", "channels"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_attacks_know_no_model(repo):
    package = repo / "asvadv"
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(LAYERS)
    for path in [*package.glob("*/**/*.py"), *package.glob("[!_]*.py")]:
        own = path.relative_to(package).parts[0]
        allowed = LAYERS[LAYERS.index(own) :] if own in LAYERS else []
        if own == "attacks":
            allowed = [own]
        for name in imports_of(path):
            top, layer, *_ = *name.split("."), ""
            assert top != "asvadv" or layer in allowed or layer not in LAYERS, f"{path}: {name}"
            assert top != "kaldiio" or path.name == "ark.py"
            if own == "metrics":
                assert top in {"asvadv", "numpy", *sys.stdlib_module_names}, f"{path}: {name}"


def test_no_folder_is_a_flat_heap(repo):
    folders = Counter(
        path.parent
        for name in ("audit", "steps", "evaluation")
        for path in (repo / "asvadv" / name).rglob("*.py")
    )
    assert max(folders.values()) <= 16


def test_help_imports_nothing_heavy():
    call = [sys.executable, "-X", "importtime", "-m", "asvadv", "--help"]
    done = subprocess.run(call, capture_output=True, text=True, check=True)
    assert "audit" in done.stdout and "numpy" not in done.stderr and "torch" not in done.stderr


@pytest.mark.parametrize("name", [*PUBLIC, "metrics"])
def test_every_public_brick_has_an_example(name):
    module = importlib.import_module(f"asvadv.{name}")
    bricks = {key: getattr(module, key) for key in module.__all__}
    calls = {key: brick for key, brick in bricks.items() if callable(brick)}
    assert [key for key, brick in calls.items() if ">>>" not in (inspect.getdoc(brick) or "")] == []
