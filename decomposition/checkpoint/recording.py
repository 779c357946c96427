"""A pool that records each answer under a digest of its task, and does not ask again what it has on record.

The algorithms are deterministic, so a run that gets the same answers takes the same steps. That rebuilds its masters,
weights and trees, and no algorithm needs code of its own to be saved. An answer is given only to the very task that it
was found for, so a run that takes other steps loses time and never correctness.
"""

import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, Protocol, get_type_hints

from decomposition.checkpoint.codec import decode, digest, encode
from decomposition.checkpoint.journal import Journal, record
from decomposition.deadlines import is_past
from decomposition.pool import Answer, Backend, Item

logger = logging.getLogger("gridcoord")


@dataclass(frozen=True)
class _Recorded(Generic[Item, Answer]):
    """The workers make the records, so that the driver only writes them."""

    function: Callable[[Item], Answer]
    deadline: float

    def __call__(self, item: Item) -> tuple[Answer, bytes]:
        key, answer = _key(self.function, item), self.function(item)
        # An answer that the deadline may have cut short is not the task's answer.
        return answer, b"" if is_past(self.deadline) else record(key, encode(answer))


class Milestones(Protocol):
    """State that a driver saves itself, where going through its steps again would take long."""

    def save(self, values: Mapping[Hashable, object]) -> None:
        """By name. Nothing is saved after the deadline."""

    def load(self, name: Hashable, kind: type[Answer]) -> Answer | None:
        """None unless the run that is being resumed has saved it."""


class RecordingPool:
    """Functions need a return annotation, and their items and answers must be what ``codec`` can hold."""

    def __init__(self, pool: Backend, journal: Journal, deadline: float, *, resume: bool) -> None:
        self.workers = pool.workers
        self.reused = 0
        self._pool, self._journal, self._deadline = pool, journal, deadline
        # Digests are the driver's work only until the last record has been met.
        self._last_key = next(reversed(journal.earlier_keys()), None) if resume else None
        self._can_write = True

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        answers = self._recall(function, items) if self._last_key else {}
        missing = [index for index in range(len(items)) if index not in answers]
        for start, batch in self._pool.batches(_Recorded(function, self._deadline), [items[k] for k in missing]):
            answers.update(zip(missing[start : start + len(batch)], (answer for answer, _ in batch), strict=True))
            self._write([saved for _, saved in batch])
        return [answers[index] for index in range(len(items))]

    def save(self, values: Mapping[Hashable, object]) -> None:
        if not is_past(self._deadline):
            self._write([record(digest(name), encode(value)) for name, value in values.items()])

    def load(self, name: Hashable, kind: type[Answer]) -> Answer | None:
        return self._read([digest(name)], kind).get(0) if self._last_key else None

    def _recall(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> dict[int, Answer]:
        return self._read([_key(function, item) for item in items], get_type_hints(function)["return"])

    def _read(self, keys: list[bytes], kind: Any) -> dict[int, Any]:
        values = {}
        for index, key in enumerate(keys):
            if (content := self._journal.read(key)) is not None:
                with suppress(ValueError):  # a release whose answers have other fields works them out again
                    values[index] = decode(content, kind)
        self.reused += len(values)
        if self._last_key in keys:
            self._last_key = None
            logger.info("Caught up with the checkpoint.")
        return values

    def _write(self, records: list[bytes]) -> None:
        if self._can_write:
            try:
                self._journal.append(records)
            except OSError as error:
                self._can_write = False
                logger.warning("The checkpoint cannot grow: %s. Solving goes on without it.", error.strerror)


def _key(function: Callable[[Any], Any], item: object) -> bytes:
    return digest((function.__name__, item))
