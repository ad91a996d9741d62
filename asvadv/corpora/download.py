"""Fetching and unpacking a corpus archive."""

import hashlib
import http.client
import tarfile
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from pathlib import Path, PurePosixPath
from shutil import copyfileobj

from tqdm import tqdm

from asvadv.errors import AsvadvError

_BLOCK_BYTES = 1 << 20
_TIMEOUT_SECONDS = 60


def download(url: str, path: Path, md5: str, attempts: int = 5, pause: float = 2.0) -> None:
    """Fetch ``url`` to ``path``, going on from what an earlier try left in ``path.part``.

    It gives up after ``attempts`` tries in a row that bring nothing new.
    """
    if path.exists():
        if _md5(path) != md5.lower():
            raise AsvadvError(f"{path}: its MD5 is not {md5}; remove it to download it again")
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(path.name + ".part")
    part.touch()
    furthest, failures = part.stat().st_size, 0
    while True:
        try:
            _fetch_rest(url, part)
            break
        except (
            urllib.error.URLError,
            http.client.HTTPException,
            ConnectionError,
            TimeoutError,
        ) as error:
            failures = 0 if part.stat().st_size > furthest else failures + 1
            furthest = max(furthest, part.stat().st_size)
            refused = isinstance(error, urllib.error.HTTPError) and error.code < 500
            if refused or failures >= attempts:
                raise AsvadvError(
                    f"{url}: download failed: {getattr(error, 'reason', error)}. Run again "
                    "to resume it, or give a copy of the corpus with --data-root"
                ) from error
            time.sleep(pause * failures)
    if (found := _md5(part)) != md5.lower():
        part.unlink()
        raise AsvadvError(f"{url}: the download has MD5 {found}, not {md5}; it was removed")
    part.replace(path)


def _fetch_rest(url: str, part: Path) -> None:
    have = part.stat().st_size
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # nothing is left; the checksum decides
        raise
    with response:
        if response.status != HTTPStatus.PARTIAL_CONTENT:
            have = 0  # the server sends it all again
        length = response.headers.get("Content-Length")
        total = have + int(length) if length else None
        bar = tqdm(
            desc=part.stem, initial=have, total=total, unit="B", unit_scale=True, disable=None
        )
        with bar, part.open("ab" if have else "wb") as file:
            while block := response.read(_BLOCK_BYTES):
                bar.update(file.write(block))
    if total is not None and part.stat().st_size < total:
        raise ConnectionError(f"the connection closed after {part.stat().st_size} of {total} bytes")


def _md5(path: Path) -> str:
    digest = hashlib.md5(usedforsecurity=False)
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()


def extract(archive: Path, folder: Path) -> None:
    """Unpack the plain files of a tar archive; links and paths out of ``folder`` are refused."""
    try:
        with tarfile.open(archive, "r|*") as members:
            for member in tqdm(members, desc="unpacking", unit=" files", disable=None):
                name = PurePosixPath(member.name)
                if name.is_absolute() or ".." in name.parts:
                    raise AsvadvError(f"{archive}: '{name}' would land outside {folder}")
                if member.isdir():
                    continue
                source = members.extractfile(member) if member.isfile() else None
                if source is None:
                    raise AsvadvError(f"{archive}: '{name}' is not a plain file")
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with (folder / name).open("wb") as target:
                    copyfileobj(source, target)
    except (tarfile.TarError, EOFError) as error:
        raise AsvadvError(f"{archive}: cannot be unpacked: {error}") from error
