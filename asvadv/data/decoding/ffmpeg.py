"""Opening a file with FFmpeg, alike in every PyAV that we admit."""

from typing import Any, BinaryIO


def open_container(file: str | BinaryIO) -> Any:
    """``file`` is an absolute path, or FFmpeg would take ``name:`` at its start for a protocol."""
    import av

    # Titles are often Latin-1. PyAV 19 copes by itself, and has dropped the argument.
    is_strict = int(av.__version__.partition(".")[0]) < 19
    lenient: dict[str, Any] = {"metadata_errors": "ignore"} if is_strict else {}
    # A playlist can name URLs, and only local files may be opened. As ``options``, this would
    # crash PyAV 14 to 16 on an MPEG program stream.
    return av.open(file, "r", container_options={"protocol_whitelist": "file"}, **lenient)
