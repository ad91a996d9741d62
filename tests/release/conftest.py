"""Each folder here was written by ``tools/pin_release`` with one release's code. Never edit one.

These tests touch only what is public, and allow additions, so a failure means a broken promise.
"""

import json
import sys
from pathlib import Path

import pytest

from .stored import unpack

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


@pytest.fixture(scope="session", params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def pinned(release):
    """The release's public surface."""
    return json.loads((release / "surface.json").read_text())


@pytest.fixture
def root(release, tmp_path, monkeypatch):
    """A fresh copy of all that the release stored."""
    root = tmp_path.resolve() / "stored"
    unpack(release / "stored.tar.xz", root)
    monkeypatch.syspath_prepend(root / "recipes/LibriSpeech")  # as its run.sh does, for mine.py
    yield root
    sys.modules.pop("mine", None)


@pytest.fixture
def expected(root):
    """How each thing was stored, and what the release made of it."""
    return json.loads((root / "expected.json").read_text())


@pytest.fixture(params=["ASVspoof2019", "BTAS", "LibriSpeech", "VoxCeleb1"])
def recipe(request):
    return request.param
