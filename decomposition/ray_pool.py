"""The pool's Ray back end: plain tasks, so that Ray can repeat one whose worker died."""

import math
import pickle
import time
from collections.abc import Callable, Sequence
from typing import Any

from decomposition.pool import Answer, Item

# A round trip through Ray costs about 2 ms, so smaller batches and smaller maps do not pay.
SMALLEST_BATCH_SECONDS = 0.03
SMALLEST_MAP_SECONDS = 0.01


def _run_batch(function: Callable[[Item], Answer], batch: bytes) -> tuple[bytes, float]:
    items = pickle.loads(batch)
    started = time.perf_counter()
    answers = [function(item) for item in items]
    return _packed(answers), time.perf_counter() - started


def _packed(values: Sequence[object]) -> bytes:
    # Ray gives every array a buffer of its own, which is slow for thousands of small ones.
    return pickle.dumps(values, protocol=pickle.HIGHEST_PROTOCOL)


class RayPool:
    """Keeps up to ``workers`` batches running. Batches shrink towards the end, so workers finish together."""

    def __init__(self, ray: Any, workers: int) -> None:
        self.workers = workers
        self._ray = ray
        self._task = ray.remote(num_cpus=1, max_retries=3)(_run_batch)
        self._seconds_per_item: dict[Callable[..., Any], float] = {}

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        if not items:
            return []
        if self._seconds_per_item.get(function, math.inf) * len(items) < SMALLEST_MAP_SECONDS:
            started = time.perf_counter()
            answers = [function(item) for item in items]
            self._seconds_per_item[function] = (time.perf_counter() - started) / len(items)
            return answers
        return self._spread(function, items)

    def _spread(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """After an error, running batches are left to finish: cancelling one as it ends aborts Ray 2.61's driver."""
        running: dict[Any, int] = {}
        waiting = self._batches(function, len(items))[::-1]
        finished: dict[int, bytes] = {}
        seconds = 0.0
        # One batch is always packed ahead, so that a worker that finishes does not wait for pickle.
        packed = _packed(items[waiting[-1]])
        while waiting or running:
            while waiting and len(running) < self.workers:
                running[self._task.remote(function, packed)] = waiting.pop().start
                packed = _packed(items[waiting[-1]]) if waiting else b""
            (task,), _ = self._ray.wait(list(running))
            try:
                finished[running.pop(task)], batch_seconds = self._ray.get(task)
            except self._ray.exceptions.RayTaskError as error:
                # Callers see the error that the in-process pool would raise.
                raise error.cause from error
            seconds += batch_seconds
        self._seconds_per_item[function] = seconds / len(items)
        return [answer for start in sorted(finished) for answer in pickle.loads(finished[start])]

    def _batches(self, function: Callable[..., Any], count: int) -> list[slice]:
        seconds_per_item = max(self._seconds_per_item.get(function, math.inf), 1e-9)
        smallest = min(int(SMALLEST_BATCH_SECONDS / seconds_per_item), math.ceil(count / self.workers))
        batches, start = [], 0
        while start < count:
            size = max(math.ceil((count - start) / (2 * self.workers)), smallest)
            batches.append(slice(start, start + size))
            start += size
        return batches
