"""How a command ends."""

import io
import sys
from collections.abc import Callable

from asvadv.errors import AsvadvError


def exit_status(command: Callable[[], None]) -> int:
    """Run a command; a failure that is not a bug prints one line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # names must print in an ASCII locale too
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command()
    except (AsvadvError, OSError) as error:
        print(f"asvadv: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("asvadv: interrupted", file=sys.stderr)
        return 130
    return 0
