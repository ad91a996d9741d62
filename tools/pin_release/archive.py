"""Packing what the release stored, with placeholders for this machine's paths."""

import io
import os
import shutil
import sys
import tarfile
from pathlib import Path

from stored import PYTHON, ROOT, unpack


def pack(root: Path, archive: Path, forbidden: list[str | Path]) -> None:
    files = contents(root)
    with tarfile.open(archive, "w:xz", preset=9) as packed:
        # Like files side by side compress better.
        for name in sorted(files, key=lambda name: (name.suffix, name.name, name)):
            content = files[name].replace(os.fsencode(root), ROOT.encode())
            content = content.replace(os.fsencode(sys.executable), PYTHON.encode())
            if leaks := [path for path in forbidden if os.fsencode(path) in content]:
                sys.exit(f"{name} holds the path {leaks[0]}")
            member = tarfile.TarInfo(name.as_posix())
            member.size = len(content)
            member.mode = 0o755 if os.access(root / name, os.X_OK) else 0o644
            packed.addfile(member, io.BytesIO(content))
    shutil.rmtree(root)
    unpack(archive, root)
    if changed := [name for name, content in contents(root).items() if content != files[name]]:
        sys.exit(f"unpacking does not give back what the release wrote: {changed}")


def contents(root: Path) -> dict[Path, bytes]:
    paths = (path for path in root.rglob("*") if path.is_file() and path.suffix != ".pyc")
    return {path.relative_to(root): path.read_bytes() for path in paths}
