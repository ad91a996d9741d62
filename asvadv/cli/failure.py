"""How a command ends."""

import errno
import io
import re
import sys
import traceback
from collections.abc import Callable

from asvadv.errors import AsvadvError

# The command worked, and its answer is no. 1 is a failure, and 2 a wrong call.
REFUSED = 3
# It worked, and its sanity checks do not trust the answer.
UNTRUSTED = 4
# torch raises a plain RuntimeError when its CPU allocator, C++ or a CUDA library gets no memory.
_NO_MEMORY = re.compile(
    r"can't allocate memory|not enough memory|cannot allocate memory|out of memory|bad_alloc"
    r"|_ALLOC_FAILED",
    re.IGNORECASE,
)
# These have other causes too, unless a limit such as `ulimit -v` is set.
_NO_ADDRESS_SPACE = re.compile("failed to map segment|can't start new thread")
_ON_GPU = re.compile(r"CUDA|CUBLAS|CUDNN|CUFFT|\b(HIP|MPS|XPU)\b")
_NO_TORCHAUDIO = re.compile("Could not load this library: .*torchaudio")
_AMOUNT = re.compile(r"allocate (\d[\d.]* (?:bytes|[KMGTPE]i?B))")


def exit_status(command: Callable[[], int | None]) -> int:
    """Run a command; a failure that is not a bug prints one line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # names must print in an ASCII locale too
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return command() or 0
    except KeyboardInterrupt:
        print("asvadv: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if shortage := _memory_shortage(error):
            # The frames that failed still hold the memory that printing needs.
            traceback.clear_frames(shortage.__traceback__)
            message = _describe_shortage(shortage)
        elif _NO_TORCHAUDIO.search(str(error)):
            message = (
                f"torchaudio cannot be loaded ({error.__cause__ or error}). Install torch and "
                "torchaudio from the same index, so that both are built for the CPU or for one CUDA"
            )
        elif isinstance(error, AsvadvError | OSError):
            message = str(error)
        else:
            raise
        print(f"asvadv: error: {message}", file=sys.stderr)
        return 1


def _memory_shortage(error: BaseException) -> BaseException | None:
    """The error, or the cause that a library wrapped in it, if that is a lack of memory."""
    if isinstance(error, AsvadvError):  # it has been put in words already
        return None
    if (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"  # torch's, which is slow to import
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)))
        or (_NO_ADDRESS_SPACE.search(str(error)) and _is_memory_capped())
    ):
        return error
    return error.__cause__ and _memory_shortage(error.__cause__)


def _is_memory_capped() -> bool:
    if sys.platform == "win32":
        return False
    import resource

    return resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY


def _describe_shortage(error: BaseException) -> str:
    where = " on the GPU" if _ON_GPU.search(str(error)) else ""
    amount = _AMOUNT.search(str(error))
    return (
        f"out of memory{where}{f' ({amount[1]} more were needed)' if amount else ''}; "
        "allow more, or use smaller files, shorter recordings or smaller batches"
    )
