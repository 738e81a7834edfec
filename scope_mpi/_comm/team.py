"""The interface between the Master and its Workers.

The Master is the only loop. It has every Worker build a passive object, calls a method on all of
them at once, and gets back the sum of their answers, or the list. A Worker is one thread
of a rank, with rows of its own.
"""

import enum
import itertools
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeVar

import numpy as np

from scope_mpi._base.errors import Paused
from scope_mpi._base.message import Message

T = TypeVar("T")

STALL_TIMEOUT = 1800.0  # seconds
MASTERS_CREDIT = 1.5  # on the timeout: the Master is to speak first, if it can


@dataclass(frozen=True)
class Handle(Message):
    """Names an object that every Worker holds. As an argument, it arrives as that object."""

    number: int
    is_for_rank: bool = False
    """Then it arrives as a list: the object of each of the rank's threads."""

    def for_rank(self) -> "Handle":
        return Handle(self.number, is_for_rank=True)


@dataclass
class WorkerContext:
    """A Worker's place in the team."""

    index: int
    count: int
    tick: Callable[[], None]
    """Called between pieces of a long job. It shows progress, and raises if the job must stop."""
    own: Any = None
    """What the caller of the Python interface handed to this Worker's rank."""
    threads: int = 1
    """The Workers of a rank, whose indices are consecutive."""
    objects: dict[int, Any] = field(default_factory=dict)
    together: Callable[[Callable[[int], Any]], list[Any]] = lambda job: [job(0)]
    """For a `Leader`: has each of the rank's threads do the job, given its number."""

    def perform(self, request: "Request", crew: list["WorkerContext"]) -> Any:
        def named(handle: Handle) -> Any:
            if handle.is_for_rank:
                return [context.objects[handle.number] for context in crew]
            return self.objects[handle.number]

        args = [named(a) if isinstance(a, Handle) else a for a in request.args]
        if isinstance(request.action, type):
            self.objects[request.target] = request.action(self, *args)
            return None
        if request.action is None:
            del self.objects[request.target]
            return None
        return getattr(self.objects[request.target], request.action)(*args)


class Served:
    """Marks a class that Workers build on request. Its first argument is the `WorkerContext`."""

    def __init__(self, context: WorkerContext, *args: Any) -> None:
        pass


class Common(Served):
    """A rank builds one, which all its Workers share, and none changes."""


class Leader(Common):
    """Its methods run once on each rank, which gives one answer. They may use all its threads."""


Trade = Generator[tuple[list[np.ndarray], list[np.ndarray]], None, None]
"""A `Leader`'s method in which the ranks send to each other.

It yields what it sends to each rank, and where it takes what each sends. It goes on once all has
arrived. Every rank must yield equally often.
"""


@dataclass(frozen=True)
class Scattered:
    """A Worker's term of a sum over all columns, with entries for only its own."""

    values: np.ndarray
    """Flat: some rows with an entry for each of `places`, and then a tail that is summed whole."""
    rows: int
    places: np.ndarray
    """int32, and rising."""


Term = np.ndarray | Scattered


class Joinable(Served):
    """It lives on when its Worker's neighbours give up their threads."""

    def join(self, later: Any) -> None:
        """Take over the next Worker's."""
        raise NotImplementedError


class Threads(enum.Enum):
    """Where a team's number of threads comes from."""

    ASKED = enum.auto()
    GIVEN = enum.auto()
    """By a launcher."""
    OPEN = enum.auto()
    """The data will decide."""
    SUITED = enum.auto()
    """It has."""


@dataclass(frozen=True)
class Request(Message):
    """Build an object (`action` is its class), call a method (its name), or drop it (None)."""

    target: int
    action: type[Served] | str | None
    args: tuple[Any, ...] = ()
    is_trade: bool = False

    @classmethod
    def of(cls, target: int, action: type[Served] | str, args: tuple[Any, ...]) -> "Request":
        sent = (x.for_travel() if isinstance(x, Message) else x for x in args)
        return cls(target, action, tuple(sent))


@dataclass
class Meter:
    """Running totals of where a team's time and bytes go."""

    busy: np.ndarray
    """Seconds that each rank has computed."""
    longest: float = 0.0
    """The slowest rank's seconds, summed over the requests."""
    elapsed: float = 0.0
    """Seconds that the Master has spent in requests."""
    requests: int = 0
    bytes: int = 0
    """Payload to and from one rank; where ranks trade, the one that moves the most."""

    def add(self, busy: np.ndarray, elapsed: float, size: int) -> None:
        self.busy += busy
        self.longest += float(busy.max())
        self.elapsed += elapsed
        self.requests += 1
        self.bytes += size


class Supervisor:
    """Decides what a team does about signals, time and stalls. This one never asks for a pause."""

    stall_timeout = STALL_TIMEOUT

    def warn(self, message: str) -> None:
        """Told of a rank that may be stalling."""

    def pause_reason(self, signalled: int) -> str | None:
        """Asked between requests and during them. `signalled` is what a Worker has heard, or 0."""
        return None


class Team(ABC):
    """The Workers, as the Master sees them."""

    takes_turns = False
    """Whether their ranks work one after the other, in the Master's process."""

    def __init__(self, ranks: int) -> None:
        self.ranks, self.threads, self.choice = ranks, 1, Threads.ASKED
        self.meter = Meter(np.zeros(ranks))
        self._numbers = itertools.count()
        self._posted: list[Request] = []
        self.hosts = [socket.gethostname()] * ranks
        self.is_in_step = True
        """False inside a request. If one is left like that, the Workers can't be asked again."""
        self.supervisor = Supervisor()
        self.signalled = 0
        """A signal that a Worker has heard."""
        self._has_paused = False

    @property
    def size(self) -> int:
        """The number of Workers."""
        return self.ranks * self.threads

    def use_threads(self, count: int, choice: Threads) -> None:
        """On each rank, from the next request on. See `Crew.resize`."""
        if count != self.threads:
            self._flush()
        self.threads, self.choice = count, choice

    def pause_reason(self) -> str | None:
        return None if self._has_paused else self.supervisor.pause_reason(self.signalled)

    def pause(self, reason: str) -> NoReturn:
        """It happens once. What the Workers had built is then in no known state."""
        self._has_paused, self._posted = True, []
        raise Paused(reason)

    @abstractmethod
    def _exchange(
        self, requests: list[Request], total: np.ndarray | None, listed: bool
    ) -> list[Any]:
        """Have all Workers perform these. Sum the last answers into `total`, or list them."""

    def _ask(self, request: Request, total: np.ndarray | None, listed: bool) -> list[Any]:
        if reason := self.pause_reason():
            self.pause(reason)
        requests, self._posted = [*self._posted, request], []
        return self._exchange(requests, total, listed)

    def create(self, kind: type[Served], *args: Any) -> Handle:
        """Have each Worker build an object. Like `post`, it travels with the next request."""
        handle = Handle(next(self._numbers))
        request = Request.of(handle.number, kind, args)  # which may itself ask the Workers
        self._posted.append(request)
        return handle

    def drop(self, handle: Handle) -> None:
        self._posted.append(Request(handle.number, None))

    def post(self, handle: Handle, method: Callable[..., None], *args: Any) -> None:
        """A call that travels with the next one, to save a trip. Leave its arrays as they are."""
        request = Request.of(handle.number, method.__name__, args)
        self._posted.append(request)

    def trade(self, handle: Handle, method: Callable[..., Trade], *args: Any) -> None:
        """Like `post`. It comes first in its message, so no rank can fail before it takes part."""
        if self.ranks > 1:
            self._flush()
            self._posted.append(Request(handle.number, method.__name__, args, is_trade=True))

    def _flush(self) -> None:
        if self._posted:
            self._ask(self._posted.pop(), None, False)

    def call(self, handle: Handle, method: Callable[..., None], *args: Any) -> None:
        self._ask(Request.of(handle.number, method.__name__, args), None, False)

    def sum(
        self, handle: Handle, method: Callable[..., Term], *args: Any, out: np.ndarray
    ) -> np.ndarray:
        """`Bcast` the arguments and `Reduce` the answers, which have the size and type of `out`."""
        self._ask(Request.of(handle.number, method.__name__, args), out, False)
        return out

    def gather(self, handle: Handle, method: Callable[..., T], *args: Any) -> list[T]:
        """The answers, in the Workers' order."""
        return self._ask(Request.of(handle.number, method.__name__, args), None, True)
