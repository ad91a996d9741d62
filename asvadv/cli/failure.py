"""How a command ends."""

import sys
from collections.abc import Callable

from asvadv.errors import AsvadvError


def exit_status(command: Callable[[], None]) -> int:
    """Run a command; a failure that is not a bug prints one line."""
    try:
        command()
    except (AsvadvError, OSError) as error:
        print(f"asvadv: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("asvadv: interrupted", file=sys.stderr)
        return 130
    return 0
