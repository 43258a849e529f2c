"""Runs tasks in other processes, which prepare side by side and are timed one at a time.

A task that fails, hangs or kills its process costs no other task. Its process is replaced, since a failure
can leave a CUDA context that refuses all further work.
"""

import contextlib
import enum
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple

Perform = Callable[[str, Callable[[], None]], Any]
"""It must pickle. It takes a task's name, and `wait_for_turn`, which returns once no other task works."""

_READY, _DONE, _FAILED = "ready", "done", "failed"
_SECONDS_A_TURN = 2.0
"""Kept before the deadline for each task that waits, so that a slow compilation cannot cost them all."""


class Outcome(NamedTuple):
    task: str
    value: Any
    failure: str | None
    seconds: float
    """Not counting the wait for a turn."""


class _State(enum.Enum):
    IDLE, PREPARING, WAITING, TIMING = range(4)


def _serve(perform: Perform, connection: Any, log: Path) -> None:
    if hasattr(os, "setpgid"):  # Ctrl-C then reaches only the parent, and compilers end with their worker
        os.setpgid(0, 0)
    with log.open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    has_turn = False

    def wait_for_turn() -> None:
        nonlocal has_turn
        if not has_turn:
            connection.send((_READY, None))
            has_turn = connection.recv()

    while True:
        task, has_turn = connection.recv(), False
        try:
            connection.send((_DONE, perform(task, wait_for_turn)))
        except Exception as error:
            print(f"In {task!a}:\n{traceback.format_exc()}", flush=True)
            connection.send((_FAILED, f"{type(error).__name__}: {error}"))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


class _Worker:
    def __init__(self, perform: Perform, log: Path) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(perform, theirs, log))
        self._process.start()
        theirs.close()
        self.sentinel = self._process.sentinel
        self.state, self.task, self._since, self._spent = _State.IDLE, "", 0.0, 0.0

    @property
    def is_working(self) -> bool:
        return self.state in (_State.PREPARING, _State.TIMING)

    @property
    def seconds(self) -> float:
        return self._spent + (time.monotonic() - self._since) * self.is_working

    def begin(self, task: str) -> None:
        self.task, self._spent = task, 0.0
        self._send(task, _State.PREPARING)

    def give_turn(self) -> None:
        self._send(True, _State.TIMING)

    def _send(self, message: object, state: _State) -> None:
        self.state, self._since = state, time.monotonic()
        with contextlib.suppress(OSError):  # `news` reports a process that has died
            self.connection.send(message)

    def news(self, longest: float) -> Outcome | None:
        """The task's outcome, if it has one by now."""
        is_alive = self._process.is_alive()
        seconds = self.seconds
        with contextlib.suppress(EOFError, OSError):
            if self.connection.poll():
                kind, value = self.connection.recv()
                self.state, self._spent = _State.WAITING if kind == _READY else _State.IDLE, seconds
                if kind == _READY:
                    return None
                if kind == _FAILED:
                    return Outcome(self.task, None, value, seconds)
                return Outcome(self.task, value, None, seconds)
        if not is_alive:
            code = self._process.exitcode or 0
            how = f"of signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"with exit code {code}"
            return Outcome(self.task, None, f"its process died {how}", seconds)
        if seconds > longest:
            return Outcome(self.task, None, f"it was stopped after {longest:g} s", seconds)
        return None

    def kill(self) -> None:
        if self._process.pid and self._process.exitcode is None and hasattr(os, "killpg"):
            with contextlib.suppress(OSError):  # it may not have its own group yet
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.join(_SECONDS_A_TURN)  # one that is stuck in a driver may never end
        self.connection.close()


def run(
    perform: Perform, tasks: Iterable[str], jobs: int, deadline: float, longest: float, log: Path
) -> Generator[Outcome, None, None]:
    """Starts the tasks in order. One that is unfinished at `deadline`, by `time.monotonic`, has no outcome.

    A task fails after `longest` seconds of work. The workers' output is added to `log`.
    """
    pending = deque(tasks)
    places = {task: place for place, task in enumerate(pending)}
    crew: list[_Worker] = []
    in_turns = False

    def those(*states: _State) -> list[_Worker]:
        return [worker for worker in crew if worker.state in states]

    def dismiss(leaving: list[_Worker]) -> None:
        for worker in leaving:  # all at once, since each takes a while to free its memory
            worker.kill()
        for worker in leaving:
            worker.close()
            crew.remove(worker)

    try:
        while (left := deadline - time.monotonic()) > 0:
            waiting = those(_State.WAITING)
            in_turns = in_turns and bool(waiting or those(_State.TIMING))
            if waiting and left < _SECONDS_A_TURN * len(waiting):
                pending.extendleft(worker.task for worker in those(_State.PREPARING))
                dismiss(those(_State.PREPARING))
                in_turns = True
            while pending and not in_turns and (those(_State.IDLE) or len(crew) < jobs):
                if not those(_State.IDLE):
                    crew.append(_Worker(perform, log))
                those(_State.IDLE)[0].begin(pending.popleft())
            if waiting and not those(_State.PREPARING, _State.TIMING):
                min(waiting, key=lambda worker: places[worker.task]).give_turn()
                in_turns = True
            if not (working := those(_State.PREPARING, _State.TIMING)):
                return
            signs = [sign for worker in working for sign in (worker.connection, worker.sentinel)]
            wait(signs, min(left, _SECONDS_A_TURN / 2))
            for worker in working:
                if outcome := worker.news(longest):
                    if outcome.failure is not None:
                        dismiss([worker])
                    # Later tasks that need no turn must not keep an earlier one from its own.
                    in_turns |= any(
                        places[each.task] < places[outcome.task] for each in those(_State.WAITING)
                    )
                    yield outcome
    finally:
        dismiss(list(crew))
