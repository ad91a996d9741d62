"""Features kept in ark shards, with a record of the settings that made them."""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from asvadv.data.ark import Array, read_entry, read_printed, write_entry
from asvadv.data.pipes import is_pipe, refusal, run_pipe
from asvadv.data.tables import Line, check_id, locate, read_table, write_table
from asvadv.errors import AsvadvError
from asvadv.files import PathLike, read_json, replacing, write_json

_FORMAT = 1
_RECORD = "store.json"
_SCP_ENTRY = re.compile(r"(?P<ark>.+):(?P<offset>\d{1,20})")


class StaleFeaturesError(AsvadvError):
    """A feature store is missing or unfinished, or was made with other settings: make it again.

    Example
    -------
    >>> try:
    ...     FeatureStore.open("nowhere", {})
    ... except StaleFeaturesError as error:
    ...     print(error)
    nowhere: holds no finished feature store
    """


class FeatureStore(Mapping[str, Array]):
    """Random access, by utterance id, to the arrays that a Kaldi scp file lists.

    It holds no open file, so DataLoader workers can share it. ``FeatureStore(scp)`` reads
    anyone's scp, whose shell commands run only with ``allow_pipes``.

    ``write_shard``, ``finish`` and ``open`` keep a directory whose features
    are only ever read under the settings that made them. Put in ``settings`` all that the
    features depend on, the data included; values must be JSON.

    Example
    -------
    >>> folder, settings = getfixture("tmp_path"), {"n_mels": 2}
    >>> FeatureStore.write_shard(folder, 1, [("ann-1", [[0.5, 1.0]])], settings)
    >>> FeatureStore.write_shard(folder, 2, [("bob-1", [[2.0, 3.0]])], settings)
    >>> FeatureStore.finish(folder, 2, settings)
    >>> FeatureStore.open(folder, settings)["bob-1"]
    array([[2., 3.]], dtype=float32)
    """

    def __init__(self, scp: PathLike, *, allow_pipes: bool = False) -> None:
        def is_entry(line: Line) -> bool:
            return is_pipe(line.rest) or _SCP_ENTRY.fullmatch(line.rest) is not None

        # An ark and an offset, or a command.
        self._entries: dict[str, tuple[Path, int] | str] = {}
        arks: dict[str, Path] = {}
        for key, line in read_table(Path(scp), is_entry).items():
            if entry := _SCP_ENTRY.fullmatch(line.rest):
                if entry["ark"] not in arks:
                    arks[entry["ark"]] = locate(entry["ark"], Path(scp))
                self._entries[key] = arks[entry["ark"]], int(entry["offset"])
            elif not is_pipe(line.rest):
                raise line.error("expected '<id> <ark file>:<offset>'; row ranges are not read")
            elif not allow_pipes:
                raise line.error(refusal(line.rest))
            else:
                self._entries[key] = line.rest

    def __getitem__(self, key: str) -> Array:
        entry = self._entries[key]
        if isinstance(entry, str):
            return read_printed(run_pipe(entry, True), f"'{entry}'")
        return read_entry(*entry)

    def __contains__(self, key: object) -> bool:
        return key in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    @staticmethod
    def write_shard(
        directory: PathLike,
        shard: int,
        features: Iterable[tuple[str, ArrayLike]],
        settings: Mapping[str, Any],
    ) -> None:
        """Write ``(id, array)`` pairs as float32, to the ark and scp files of one shard.

        Shards are numbered from 1, and different ones may be written at the same time.
        """
        ark, scp = _shard_files(directory, shard, settings)
        index: dict[str, str] = {}
        with replacing(ark) as temporary:
            with temporary.open("wb") as file:
                for key, values in features:
                    if key in index:
                        raise AsvadvError(f"{ark}: '{key}' is given twice")
                    index[key] = f"{ark}:{write_entry(file, check_id(key), values)}"
            if ark.exists():  # the offsets on record are about to be wrong
                (ark.parent / _RECORD).unlink(missing_ok=True)
                scp.unlink(missing_ok=True)
        write_table(scp, index)

    @staticmethod
    def finish(directory: PathLike, shards: int, settings: Mapping[str, Any]) -> None:
        """Join shards 1 to ``shards`` into ``feats.scp``, and record the settings."""
        index: dict[str, str] = {}
        sizes = {}
        for shard in range(1, shards + 1):
            ark, scp = _shard_files(directory, shard, settings)
            if not scp.exists():
                raise StaleFeaturesError(
                    f"{directory}: shard {shard} of {shards} was not written with these settings"
                )
            sizes[ark.name] = ark.stat().st_size
            for key, line in read_table(scp).items():
                if key in index:
                    raise line.error(f"'{key}' is in an earlier shard too")
                index[key] = line.rest
        record = Path(directory, _RECORD)
        record.unlink(missing_ok=True)
        write_table(Path(directory, "feats.scp"), index)
        write_json(record, {"format": _FORMAT, "settings": _as_json(settings), "arks": sizes})

    @classmethod
    def open(cls, directory: PathLike, settings: Mapping[str, Any]) -> "FeatureStore":
        """Open the store in ``directory``, which must be finished and made with these ``settings``.

        Otherwise it raises ``StaleFeaturesError``.
        """
        folder = Path(directory).absolute()
        if not (folder / _RECORD).exists():
            raise StaleFeaturesError(f"{directory}: holds no finished feature store")
        record = read_json(folder / _RECORD, _FORMAT)
        made, wanted = record["settings"], _as_json(settings)
        if made != wanted:
            changes = (
                f"{name} was {made.get(name)!r} and is now {wanted.get(name)!r}"
                for name in sorted(made | wanted)
                if made.get(name, ...) != wanted.get(name, ...)
            )
            raise StaleFeaturesError(f"{directory}: the features are stale: {'; '.join(changes)}")
        for name, size in record["arks"].items():
            if not (folder / name).exists() or (folder / name).stat().st_size != size:
                raise StaleFeaturesError(f"{folder / name}: is missing or has changed size")
        store = cls(folder / "feats.scp")
        # The scp has absolute paths for Kaldi's tools; a moved store reads its own arks.
        for key, entry in store._entries.items():
            if not isinstance(entry, str):
                store._entries[key] = folder / entry[0].name, entry[1]
        return store


def _as_json(settings: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(settings), sort_keys=True, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise AsvadvError(f"feature settings must be JSON values: {error}") from error


def _shard_files(directory: PathLike, shard: int, settings: Mapping[str, Any]) -> tuple[Path, Path]:
    """The names carry the settings, so shards of different settings never mix."""
    digest = hashlib.sha256(json.dumps(_as_json(settings)).encode()).hexdigest()[:12]
    ark = Path(directory, f"feats.{digest}.{shard}.ark").absolute()
    return ark, ark.with_suffix(".scp")
