"""How a command ends."""

import io
import sys
from collections.abc import Callable

from asvadv.errors import AsvadvError

# The command worked, and its answer is no. 1 is a failure, and 2 a wrong call.
REFUSED = 3


def exit_status(command: Callable[[], int | None]) -> int:
    """Run a command; a failure that is not a bug prints one line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # names must print in an ASCII locale too
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return command() or 0
    except (AsvadvError, OSError) as error:
        print(f"asvadv: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("asvadv: interrupted", file=sys.stderr)
        return 130
