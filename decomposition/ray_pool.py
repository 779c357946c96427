"""The pool's Ray back end: plain tasks, which can be repeated anywhere if their worker or node dies."""

import logging
import math
import pickle
import secrets
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from decomposition.deadlines import is_interrupted, is_past
from decomposition.errors import ClusterError
from decomposition.pool import Answer, Backend, Item
from decomposition.ray_worker import Heartbeat, packed, run_batch

logger = logging.getLogger("gridcoord")

# A round trip through Ray costs about 2 ms, so smaller batches and smaller maps do not pay.
SMALLEST_BATCH_SECONDS = 0.03
SMALLEST_MAP_SECONDS = 0.01
DRIVER_SECONDS_PER_BATCH = 0.0005
LARGEST_BATCH_SECONDS = 1.0  # about what a death or an interrupt may cost
MOST_LOSSES = 4  # of one batch
SECONDS_BETWEEN_LOOKS = 1.0
SECONDS_OF_GRACE = 3.0
SECONDS_OF_SILENCE = 15.0  # after which work counts as lost, if there is room for it


@dataclass(frozen=True)
class _Share:
    """Some of a map's items, and how often they were lost with a worker."""

    places: range
    losses: int = 0


class RayPool(Backend):
    """Batches shrink towards the end of a map, so workers finish together.

    With ``workers`` None it follows the cluster's size. If nothing of ours runs for ``patience`` seconds, it gives up.
    After the ``deadline`` it waits only briefly, and then works in-process: a SIGTERM may have ended Ray too.
    """

    def __init__(self, ray: Any, workers: int | None, patience: float, deadline: float) -> None:
        self._ray, self._wanted, self._patience, self._deadline = ray, workers, patience, deadline
        self._without_ray = False
        self._look_at_cluster()
        self.workers = self._width
        self.tasks_by_node = Counter[str]()
        self._queues, self._alive_at = 0, time.monotonic()
        self._new_queue()
        self._seconds_per_item: dict[Callable[..., Any], float] = {}
        self._heartbeat = Heartbeat(f"gridcoord-{secrets.token_hex(8)}")

    def close(self) -> None:
        if not is_interrupted():
            self._heartbeat.remove()

    def batches(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[tuple[int, list[Answer]]]:
        if not items:
            return
        if self._without_ray or self._seconds_per_item.get(function, math.inf) * len(items) < SMALLEST_MAP_SECONDS:
            started = time.perf_counter()
            answers = [function(item) for item in items]
            self._seconds_per_item[function] = (time.perf_counter() - started) / len(items)
            yield 0, answers
        else:
            yield from self._spread(function, items)

    def _spread(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[tuple[int, list[Answer]]]:
        """After an error, running batches are left to finish: cancelling one as it ends aborts Ray 2.61's driver."""
        waiting, running = deque([_Share(range(len(items)))]), dict[Any, _Share]()
        unsent, answered, seconds = len(items), 0, 0.0
        finished: list[tuple[int, bytes]] = []
        call = packed((self._heartbeat, self._ray.cloudpickle.dumps(function)))
        self._alive_at = time.monotonic()
        while waiting or running or finished:
            # Where Ray itself holds us to our width, a queue keeps workers busy while the driver unpacks.
            while waiting and len(running) < self._width * (2 if self._width >= self._cpus else 1):
                size, allowed = next_batch(self._seconds_per_item.get(function), unsent, len(items), self._width)
                share = _take(waiting, size)
                batch = packed(([items[place] for place in share.places], allowed, is_interrupted()))
                running[self._task.remote(call, batch)] = share
                unsent -= len(share.places)
            while finished:
                start, answers = finished.pop()
                yield start, pickle.loads(answers)
            if (done := self._wait(list(running))) is None:
                waiting.extend(running.values())
                unsent += sum(len(share.places) for share in running.values())
                running.clear()
            for task in done or []:
                share = running.pop(task)
                if (reply := self._reply(task, share)) is None:
                    rest = _Share(share.places, share.losses + 1)
                else:
                    answers, count, took, node = reply
                    finished.append((share.places.start, answers))
                    self.tasks_by_node[node] += count
                    answered, seconds = answered + count, seconds + took
                    self._seconds_per_item[function] = seconds / answered
                    rest = _Share(share.places[count:], share.losses)
                if rest.places:
                    waiting.appendleft(rest)
                    unsent += len(rest.places)
            if self._without_ray:
                yield from ((start, pickle.loads(answers)) for start, answers in finished)
                for share in (*running.values(), *waiting):
                    yield share.places.start, [function(items[place]) for place in share.places]
                return

    def _wait(self, tasks: list[Any]) -> list[Any] | None:
        """Those that have ended. None if they should all be sent again.

        A host that loses power closes no connection, and Ray then waits for its tasks for many minutes.
        """
        quiet_since = time.monotonic()
        while tasks and not self._ray.wait(tasks, timeout=SECONDS_BETWEEN_LOOKS)[0]:
            if is_past(self._deadline):
                if not self._ray.wait(tasks, timeout=SECONDS_OF_GRACE)[0]:
                    self._without_ray = True
                break
            self._look_at_cluster()
            if self._heartbeat.has_beaten():
                self._alive_at = quiet_since = time.monotonic()
            elif (waited := time.monotonic() - self._alive_at) > self._patience:
                cause = f"its {self._cpus} CPUs are held by others" if self._cpus else "no node with a CPU is left"
                raise ClusterError(
                    f"The cluster has run nothing of ours for {waited:.0f} s: {cause}. Add a node, or raise --patience."
                )
            elif (
                time.monotonic() - quiet_since > SECONDS_OF_SILENCE
                and self._ray.available_resources().get("CPU", 0) >= 1
            ):
                logger.warning("A node does not answer. Its work is redone.")
                self._new_queue()
                return None
        self._alive_at = time.monotonic() if tasks else self._alive_at
        if time.monotonic() - self._looked_at > 5 * SECONDS_BETWEEN_LOOKS and not is_past(self._deadline):
            self._look_at_cluster()
        return self._ray.wait(tasks, num_returns=len(tasks), timeout=0)[0] if tasks else []

    def _reply(self, task: Any, share: _Share) -> tuple[bytes, int, float, str] | None:
        """None if it was lost with its worker or node."""
        errors = self._ray.exceptions
        try:
            return pickle.loads(self._ray.get(task))
        except errors.RayTaskError as error:
            if isinstance(error.cause, ImportError):
                raise ClusterError(f"A node lacks what the driver has: {error.cause}. Install it there.") from error
            # Callers see the error that the in-process pool would raise.
            raise error.cause from error
        except errors.RayError as error:
            lost = (errors.WorkerCrashedError, errors.NodeDiedError, errors.ObjectLostError, errors.OutOfMemoryError)
            if is_past(self._deadline):
                self._without_ray = True
            elif not isinstance(error, lost):
                raise ClusterError(f"Ray failed: {str(error).strip().splitlines()[0]}") from error
            elif share.losses >= MOST_LOSSES:
                raise ClusterError(
                    f"The same work was lost with its worker {share.losses + 1} times. The usual cause is too little "
                    "memory: use fewer workers on each node."
                ) from None
            else:
                logger.warning("A worker or its node was lost. Its work is redone.")
            return None

    def _new_queue(self) -> None:
        """Ray queues tasks by their needs. Asking for one more byte leaves a queue that waits for a silent node."""
        # Left to itself, Ray would fill one node first, where the workers compete for its memory.
        strategy = "SPREAD" if self._width < self._cpus else "DEFAULT"
        needs = {"num_cpus": 1, "memory": self._queues or None}
        self._task = self._ray.remote(**needs, max_retries=0, scheduling_strategy=strategy)(run_batch)
        self._queues += 1

    def _look_at_cluster(self) -> None:
        self._cpus = int(self._ray.cluster_resources().get("CPU", 0))
        self._width, self._looked_at = self._wanted or max(self._cpus, 1), time.monotonic()


def next_batch(seconds_per_item: float | None, unsent: int, count: int, workers: int) -> tuple[int, float]:
    """How many items to send, and after how many seconds the worker should hand back those it has not begun."""
    if seconds_per_item is None:
        return 1, 0.0
    each = max(seconds_per_item, 1e-9)
    smallest = min(int(SMALLEST_BATCH_SECONDS / each), math.ceil(count / workers))
    # Below this, sending one more batch takes longer than the work that it would spare the others.
    smallest = max(smallest, int(math.sqrt(count * DRIVER_SECONDS_PER_BATCH / each)))
    size = max(min(math.ceil(unsent / (2 * workers)), int(LARGEST_BATCH_SECONDS / each)), smallest, 1)
    return size, 2 * size * each + SMALLEST_BATCH_SECONDS


def _take(waiting: deque[_Share], size: int) -> _Share:
    share = waiting.popleft()
    if len(share.places) > size:
        waiting.appendleft(_Share(share.places[size:], share.losses))
    return _Share(share.places[:size], share.losses)
