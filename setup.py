"""The project is described in pyproject.toml. This puts the recipes inside the built package."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

BUNDLED = ("egs_common/*.*", "recipes/*/run.sh", "recipes/*/README.md", "recipes/*/hparams/*.yaml")


class BuildWithRecipes(build_py):
    def run(self) -> None:
        super().run()
        if self.editable_mode:
            return
        target = Path(self.build_lib, "asvadv", "_bundled")
        shutil.rmtree(target, ignore_errors=True)
        for path in (path for pattern in BUNDLED for path in Path().glob(pattern)):
            (target / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, target / path)


setup(cmdclass={"build_py": BuildWithRecipes})
