"""``asvadv recipe``."""

import argparse
import re
import shlex
import sys
from pathlib import Path

from asvadv.errors import AsvadvError, suggest
from asvadv.files import replacing

_PACKAGE = Path(__file__).parents[1]
_COMMON = "egs_common"
# A recipe that another one runs goes inside it.
_NEEDS = {"BTAS": ["VoxCeleb1"]}
_LINK = re.compile(r"\[([^]]+)\]\(\.\./([^)#]+)[^)]*\)")
# A figure that links to the committed results, which are not copied.
_FIGURE = re.compile(r"\[([^]]+)\]\(results/[^)]*\)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Copy a recipe to edit and run. DEST/run.sh --help lists its stages."
    parser.add_argument(
        "corpus", metavar="CORPUS", help="the recipe: ASVspoof2019, BTAS, LibriSpeech or VoxCeleb1"
    )
    parser.add_argument(
        "folder", type=Path, metavar="DEST", help="a new or empty directory for the copy"
    )
    parser.set_defaults(run=_copy)


def _copy(arguments: argparse.Namespace) -> None:
    # A wheel has them inside the package (see setup.py), and a clone beside it.
    root = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent
    known = {path.parent.name.lower(): path.parent for path in root.glob("recipes/*/run.sh")}
    if not (recipe := known.get(arguments.corpus.lower())):
        names = sorted(path.name for path in known.values())
        raise AsvadvError(
            f"there is no recipe '{arguments.corpus}'; {suggest(arguments.corpus, names)}"
        )
    folder = arguments.folder
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise AsvadvError(f"{folder}: is there already, and is not an empty directory")
    files = _recipe_files(recipe, Path(), _COMMON)
    for name in _NEEDS.get(recipe.name, []):
        files |= _recipe_files(recipe.with_name(name), Path(name), f"../{_COMMON}")
        files[Path("run.sh")] = files[Path("run.sh")].replace(f"/../{name}/", f"/{name}/")
    for path in *root.glob(f"{_COMMON}/[!.]*.sh"), root / _COMMON / "step.py":
        files[Path(_COMMON, path.name)] = _with_this_python(path.read_text(encoding="utf-8"))
    if folder.exists():  # it may be someone's working directory, so it stays the same one
        _write(folder, files)
    else:
        with replacing(folder) as temporary:
            _write(temporary, files)
    print(f"Copied {recipe.name}. Run it with: {shlex.quote(str(folder.absolute() / 'run.sh'))}")


def _recipe_files(recipe: Path, place: Path, common: str) -> dict[Path, str]:
    paths = [*recipe.glob("hparams/*.yaml"), recipe / "README.md", recipe / "run.sh"]
    texts = {place / path.relative_to(recipe): path.read_text(encoding="utf-8") for path in paths}
    texts[place / "run.sh"] = texts[place / "run.sh"].replace(f"../../{_COMMON}", common)
    texts[place / "README.md"] = _LINK.sub(
        _as_words, _FIGURE.sub(r"\1", texts[place / "README.md"])
    )
    return texts


def _as_words(link: re.Match[str]) -> str:
    page = link[2].removeprefix("../") if link[2].startswith("../") else f"recipes/{link[2]}"
    return f"{link[1]} (`{page}` in asvadv's source)"


def _with_this_python(text: str) -> str:
    line = f"fallback_python={shlex.quote(sys.executable)}"
    return re.sub(r"^fallback_python=.*$", lambda _: line, text, flags=re.MULTILINE)


def _write(folder: Path, files: dict[Path, str]) -> None:
    """``run.sh`` comes last, so a copy that was cut short cannot be run."""
    for path in sorted(files, key=lambda path: path == Path("run.sh")):
        with replacing(folder / path) as temporary:
            temporary.write_text(files[path], encoding="utf-8", newline="\n")
            if files[path].startswith("#!"):
                mode = temporary.stat().st_mode
                temporary.chmod(mode | (mode & 0o444) >> 2)
