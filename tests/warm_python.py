"""Starts a recipe's steps by forking a Python that has already imported the large libraries.

The tests run many hundreds of steps, and most take less time than importing torch does.
``warm_python.py --serve SOCKET`` is the server. ``warm_python.py SOCKET ARGUMENT...`` stands in for
Python: it hands ``step.py`` to the server with its own files, folder and environment.
"""

import contextlib
import json
import os
import socket
import sys

LIBRARIES = "speechbrain torch._dynamo scipy.signal matplotlib.figure av h5py soundfile"
# Python and the libraries read these as they start, so a step with other values starts afresh.
AT_START = {
    "OMP_NUM_THREADS": "1",
    "PYTHONUNBUFFERED": "1",
    "PYTHONUTF8": "1",
    "SB_DISABLE_QUIRKS": "allow_tf32",
}
SHELL_FDS = range(10)


def call(address, arguments):
    if not (arguments[0].endswith("/step.py") and AT_START.items() <= os.environ.items()):
        os.execv(sys.executable, [sys.executable, *arguments])
    fds = [fd for fd in SHELL_FDS if os.path.exists(f"/dev/fd/{fd}")]
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], fds)
        server.sendall(json.dumps([arguments, os.getcwd(), dict(os.environ), fds]).encode() + b"\n")
        return int(server.recv(8) or 1)


def serve(address):
    import gc
    import importlib
    import signal

    for name in LIBRARIES.split():
        importlib.import_module(name)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    # With the shell's numbers taken, no socket and no received file has one of them.
    while os.open(os.devnull, os.O_RDONLY) in SHELL_FDS:
        pass
    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        print("ready")
        while True:
            with listener.accept()[0] as client:
                if not os.fork():
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    try:
                        client.sendall(b"%d" % run_step(client))
                    finally:
                        os._exit(0)


def run_step(client):
    import runpy
    import traceback

    received = socket.recv_fds(client, 1, len(SHELL_FDS))[1]
    sys.argv, folder, environment, fds = json.loads(client.makefile().readline())
    for theirs, fd in zip(received, fds, strict=True):
        os.dup2(theirs, fd)
        os.close(theirs)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    paths = environment.get("PYTHONPATH", "").split(os.pathsep)
    sys.path[:1] = [os.path.dirname(sys.argv[0]), *filter(None, paths)]
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as end:
        return end.code
    except Exception:
        traceback.print_exc()
        return 1
    return 0


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        with contextlib.suppress(KeyboardInterrupt):
            serve(sys.argv[2])
    else:
        sys.exit(call(sys.argv[1], sys.argv[2:]))
