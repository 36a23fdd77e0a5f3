"""The caller's thread drives a function's plant, as a board would, while a second thread does the tuning.

Instruments and windows often belong to one thread, and only the main one gets Ctrl-C. So every function of
the user's is called in the caller's thread, and all that takes time is done in the other.
"""

import gc
import math
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from codesign.control.live.function import FunctionPlant
from codesign.control.live.plant import stopping_on_error
from codesign.law import Model
from codesign.sim.loop import Progress
from codesign.sim.trial import Outcome, Trial

T = TypeVar("T")

#: A real plant waits for the next trial for this share of its period, but at most so many seconds.
_GRACE, _LONGEST_GRACE = 0.25, 0.2
#: The share of a real plant's period for which the tuning may keep Python's lock from it.
_SWITCH = 0.02
#: Seconds. On Windows, Ctrl-C does not end a wait.
_POLL = 0.1
_NEVER = 2**31 - 1


class _EndedError(Exception):
    """Raised in the tuning's thread, once the caller's has ended it."""


class ForegroundPlant:
    """The `LivePlant` that the tuning's thread sees."""

    def __init__(self, plant: FunctionPlant, progress: Callable[[str], object] | None) -> None:
        self.name, self.longest_trial, self.updates = plant.name, plant.longest_trial, 0
        self._plant, self._progress, self._has_ended = plant, progress, False
        #: None is the last request.
        self._requests: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._replies: SimpleQueue[Any] = SimpleQueue()

    def serve(self, tuning: Callable[[], T]) -> T:
        """Drive the plant for `tuning`, and return its result. However that ends, the actuators rest."""
        result: Future[T] = Future()

        def work() -> None:
            try:
                result.set_result(tuning())
            except BaseException as error:
                result.set_exception(error)
            self._requests.put(None)

        thread = threading.Thread(target=copy_context().run, args=[work], name="tuning", daemon=True)
        interval, thresholds = sys.getswitchinterval(), gc.get_threshold()
        try:
            gc.set_threshold(*thresholds[:2], _NEVER)  # A full collection stops every thread for too long.
            with stopping_on_error(self._plant):
                thread.start()
                self._answer_requests()
                value = result.result()
                self._plant.stop()
            return value
        finally:
            sys.setswitchinterval(interval)
            if not gc.get_freeze_count():  # Or else the collection falls due just as the caller takes over.
                gc.freeze()
                gc.unfreeze()
            gc.set_threshold(*thresholds)
            self.updates, self._has_ended = self._plant.updates, True
            self._replies.put(None)
            thread.join()  # It saves the journal on its way out.

    def report(self, _: float, text: str) -> None:
        """A search calls this often, and so ends soon after the tuning has."""
        if self._has_ended:
            raise _EndedError
        if self._progress and text:
            self._ask(self._progress, text)

    def check(self, model: Model) -> None:
        self._plant.check(model)

    def run(self, trial: Trial, progress: Progress | None = None) -> Outcome:
        return self._ask(self._plant.run, trial)

    def hold(self, trial: Trial) -> None:
        self._ask(self._plant.hold, trial)

    def pause(self) -> bool:
        return self._ask(self._plant.pause)

    def bring_back(self) -> bool:
        return self._ask(self._plant.bring_back)

    def stop(self) -> None:
        self._ask(self._plant.stop)

    def _ask(self, function: Callable[..., T], *arguments: object) -> T:
        if not self._has_ended:
            self._requests.put(partial(function, *arguments))
            if replies := self._replies.get():
                return replies[0]
        raise _EndedError

    def _answer_requests(self) -> None:
        while (request := self._next_request()) is not None:
            reply = request()
            self.updates = self._plant.updates
            self._replies.put([reply])
            if isinstance(reply, Outcome) and reply.error is not None:
                raise reply.error  # The plant does not wait for the rows to be saved.

    def _next_request(self) -> Callable[[], object] | None:
        plant, end = self._plant, math.inf
        if plant.is_real_time and plant.updates:  # Until the first trial, it is not ours to put at rest.
            sys.setswitchinterval(min(sys.getswitchinterval(), _SWITCH * plant.period))
            end = plant.stepped_at + min(_GRACE * plant.period, _LONGEST_GRACE)
        while (left := end - time.perf_counter()) > 0:
            with suppress(Empty):
                return self._requests.get(timeout=min(left, _POLL))
        plant.keep(self._requests.empty)
        return self._requests.get()
