"""The failures that have an exit code of their own."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_NOT_CONVERGED = 3
EXIT_PAUSED = 75


class ScopeError(Exception):
    """A failure whose message says it all, so that it is shown without a traceback."""

    exit_code = EXIT_FAILED


class InputError(ScopeError, ValueError):
    """Bad data, or bad usage."""

    exit_code = EXIT_BAD_INPUT


class Changed(InputError):
    """An input is no longer what it was."""

    def __init__(self, path: str, how: str = "changed") -> None:
        super().__init__(f"{path} {how} while it was in use; run again once nothing writes to it")


class Unreachable(ScopeError):
    """What is asked for is with Workers that can't answer any more."""


class Paused(ScopeError):
    """A signal, the time limit or a stalled rank ended the run. The same call goes on with it."""

    exit_code = EXIT_PAUSED


class Interrupted(Paused, KeyboardInterrupt):
    """Ctrl-C paused the run, so whatever stops for a `KeyboardInterrupt` stops for this."""


def paused(message: str) -> Paused:
    """The message starts with the reason."""
    return (Interrupted if message.startswith("got SIGINT") else Paused)(message)


class ConvergenceWarning(UserWarning):
    """Training ended before it reached the tolerance."""


def describe(error: BaseException) -> tuple[int, str]:
    """The exit code and the message for any exception."""
    if isinstance(error, ScopeError):
        return error.exit_code, str(error)
    if isinstance(error, MemoryError):
        return EXIT_FAILED, f"out of memory. {error}".strip()
    if isinstance(error, KeyboardInterrupt):
        return EXIT_FAILED, "interrupted"
    if isinstance(error, OSError):
        return EXIT_FAILED, str(error)
    import traceback

    return EXIT_FAILED, "".join(traceback.format_exception(error)).rstrip()


def rebuild(exit_code: int, message: str) -> ScopeError:
    """The exception that stands, on this rank, for one that `describe` saw on another."""
    if exit_code == EXIT_PAUSED:
        return paused(message)
    return (InputError if exit_code == EXIT_BAD_INPUT else ScopeError)(message)


@contextmanager
def needing(extra: str, what: str) -> Iterator[None]:
    """Around the imports that an extra provides."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = str(error.name).split(".")[0]
        raise InputError(
            f"{what} needs {package}, from the extra `{extra}`. Run: pip install {package}"
        ) from None


def silence(stream: TextIO) -> None:
    """One that can't be written. Python would fail again as it flushes it on exit."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def complain(kind: str, message: str) -> None:
    try:
        print(f"scope_mpi: {kind}: {message}", file=sys.stderr, flush=True)
    except OSError:
        silence(sys.stderr)


def announce(exit_code: int, message: str) -> None:
    """The one message that a failed run ends with."""
    complain("paused" if exit_code == EXIT_PAUSED else "error", message)
