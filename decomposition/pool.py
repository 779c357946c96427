"""The worker pool that every algorithm is written against, and its in-process back end."""

import gc
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Protocol, TypeVar

from threadpoolctl import threadpool_limits

from decomposition.deadlines import PATIENCE_SECONDS
from decomposition.errors import InputError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

RARE_FULL_COLLECTIONS = 100  # ten times Python's own threshold


class Pool(Protocol):
    """Runs one function on many items.

    A call must carry all it needs and leave its item unchanged: it may run on any worker, or twice.
    """

    @property
    def workers(self) -> int:
        """The number of Ray workers; 0 in-process."""

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """The answers, in the order of the items."""


class Backend(ABC):
    """A pool that can also give its answers as they come. ``tasks_by_node`` counts those of each Ray node."""

    workers: int
    tasks_by_node: Counter[str]

    @abstractmethod
    def batches(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[tuple[int, list[Answer]]]:
        """The answers to neighbouring items with the place of the first, in any order."""

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        batches = dict(self.batches(function, items))
        return [answer for start in sorted(batches) for answer in batches[start]]


class LocalPool(Backend):
    """Runs everything in the calling process."""

    def __init__(self) -> None:
        self.workers, self.tasks_by_node = 0, Counter()

    def batches(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[tuple[int, list[Answer]]]:
        return ((place, [function(item)]) for place, item in enumerate(items))


def check_worker_count(workers: int | None) -> None:
    if workers is not None and workers < 0:
        raise InputError(f"workers: {workers} is negative. Use 0 to solve in-process.")


@contextmanager
def open_pool(
    workers: int | None = 0,
    address: str | None = None,
    *,
    patience: float = PATIENCE_SECONDS,
    deadline: float = math.inf,
) -> Iterator[Backend]:
    """A pool of ``workers`` Ray workers: 0 is in-process, and None is one per CPU that Ray has.

    Ray is the caller's own if it is running, else the cluster at ``address``, else a private instance on
    loopback that ends with the pool. A map raises ``ClusterError`` once Ray has had no room for ``patience`` seconds.
    After the ``deadline`` it does not wait for room, and works in-process.
    """
    check_worker_count(workers)
    if workers == 0 and address is not None:
        raise InputError(f"workers: 0 solves in-process, so the cluster at {address} would not be used.")
    # Our matrices are small: BLAS threads would only spin on the cores that the workers need.
    with threadpool_limits(1), _short_collections():
        if workers == 0:
            yield LocalPool()
            return
        from decomposition.ray_pool import RayPool
        from decomposition.ray_runtime import running_ray
        from decomposition.ray_tasks import RayTasks

        with running_ray(workers, address) as ray, closing(RayTasks(ray, workers, patience, deadline)) as tasks:
            yield RayPool(tasks)


@contextmanager
def _short_collections() -> Iterator[None]:
    """Each full pass of the garbage collector holds up every worker, so make them few and leave the libraries out."""
    young, middle, old = gc.get_threshold()
    # Counting what is frozen walks all of it, so a pool within a pool stops at the threshold.
    if old >= RARE_FULL_COLLECTIONS or gc.get_freeze_count():
        yield
        return
    gc.freeze()
    gc.set_threshold(young, middle, RARE_FULL_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)
        gc.unfreeze()
