"""A time limit on a call that holds the GIL, so that neither a thread nor a handler can end it."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Its input closes if the caller dies. It counts ticks, of which a suspended job loses only one.
_PROGRAM = """
import os, select, signal, sys
for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
    signal.signal(number, signal.SIG_IGN)
caller, seconds, message = sys.argv[1:]
if not any(select.select([0], [], [], float(seconds) / 100)[0] for _ in range(100)):
    print(message, file=sys.stderr, flush=True)
    os.kill(int(caller), signal.SIGKILL)
"""


@contextmanager
def limit(seconds: float, message: str) -> Iterator[None]:
    """If the block takes longer, another process prints the message and kills this one."""
    command = [sys.executable, "-I", "-S", "-c", _PROGRAM, str(os.getpid()), str(seconds), message]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as watcher:
        try:
            yield
        finally:
            watcher.kill()
