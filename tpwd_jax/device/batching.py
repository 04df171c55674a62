"""Many fits in step with each other, so that each step is one program for all of them.

A fit is ordinary code for one panel, which calls `compiling.run` for its steps on the device. In a
batch, each fit is a coroutine, and that call suspends it. Once all are suspended, one step runs
on the stacked arrays of those that wait for it, and they go on. What a fit does on the host,
such as linkage, it does in its turn. A single fit is a batch of one, and waits for nobody.
"""

import gc
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

import jax
from greenlet import getcurrent, greenlet

from tpwd_jax.device.strictness import default_rules

Item = TypeVar("Item")
Value = TypeVar("Value")
# From each fit's arrays to a function that waits for each fit's results.
Step = Callable[[list[Any]], Callable[[], list[Any]]]

ROOM = 256  # the most panels in a program
_FLOATS_IN_FLIGHT = 2**24  # of the fits that have started, by their own estimate
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


class _Member(greenlet):
    """One fit. JAX's settings belong to a thread, so each member keeps its own across a wait."""

    def __init__(self, family: "_Family", position: int, item: Any) -> None:
        super().__init__(lambda _: family.function(item), family.batch.driver)
        self.family, self.position, self.settings = family, position, family.settings
        self.gr_context = family.context.copy()
        self.depth: int = family.caller.depth + 1 if isinstance(family.caller, _Member) else 0
        self.awaited: Hashable = None
        self.stage = 0  # how often it has gone on from one kind of step to another


class _Family:
    """The fits of one call of `batched`."""

    def __init__(
        self, batch: "_Batch", function: Callable, items: Sequence, floats: int, done: Callable
    ) -> None:
        self.batch, self.function, self.floats, self.done = batch, function, floats, done
        self.waiting, self.n_left = deque(enumerate(items)), len(items)
        self.results: list[Any] = [None] * len(items)
        self.caller, self.context, self.settings = getcurrent(), copy_context(), _settings()


class _Batch:
    def __init__(self) -> None:
        self.driver, self._scopes = getcurrent(), ExitStack()
        self.families: list[_Family] = []  # those with fits still to start; the innermost last
        self._ready: deque[tuple[_Member, Any]] = deque()
        self._steps: dict[Hashable, tuple[Step, list[_Member], list[Any]]] = {}
        self._running: deque[tuple[list[_Member], Callable[[], list[Any]]]] = deque()
        self._alive: set[_Member] = set()
        self._n_active = self._floats = 0  # without the fits that wait for their own families

    def drive(self) -> None:
        with self._scopes:
            self._adopt(_settings())  # so that the caller's come back, whatever the fits do
            try:
                while self.families or self._alive:
                    self._turn()
            finally:
                for member in self._alive:  # so that their own clean-up runs, in the right settings
                    self._switch(member, member.throw)

    def _turn(self) -> None:
        self._start()
        while self._ready:
            self._resume(*self._ready.popleft())
        if self._can_start():
            return
        if self._steps:
            key = min(self._steps, key=self._urgency)
            # A further program keeps the device busy while the host takes the last results.
            if not self._running or len(self._steps[key][1]) >= ROOM // 16:
                self._launch(key)
        if self._running:
            members, answers = self._running.popleft()
            self._ready.extend(zip(members, answers(), strict=True))

    def _urgency(self, key: Hashable) -> tuple[int, ...]:
        """Those behind go first, to share the others' later steps; unless more keep coming."""
        members = self._steps[key][1]
        if self.families:
            return (-len(members),)
        return *min((member.depth, member.stage) for member in members), len(members)

    def _can_start(self) -> bool:
        has_room = self._n_active < 3 * ROOM and self._floats < _FLOATS_IN_FLIGHT
        return bool(self.families) and has_room

    def _start(self) -> None:
        while self._can_start():
            family = self.families[-1]
            member = _Member(family, *family.waiting.popleft())
            if not family.waiting:
                self.families.pop()
            self._alive.add(member)
            self._count(member, 1)
            self._ready.append((member, None))

    def _count(self, member: _Member, change: int) -> None:
        self._n_active += change
        self._floats += change * member.family.floats

    def _switch(self, member: _Member, how: Callable[..., Any], *answer: Any) -> Any:
        if member.settings != _settings():
            self._adopt(member.settings)
        message = how(*answer)
        member.settings = _settings()
        return message

    def _adopt(self, settings: tuple[bool, Any]) -> None:
        self._scopes.enter_context(jax.enable_x64(settings[0]))
        self._scopes.enter_context(jax.default_device(settings[1]))

    def _resume(self, member: _Member, answer: Any) -> None:
        message = self._switch(member, member.switch, answer)
        if member.dead:
            self._finish(member, message)
        elif isinstance(message, _Family):
            self.families.append(message)
            self._count(member, -1)
        else:
            key, step, arrays = message
            _, members, given = self._steps.setdefault(
                key := (key, member.settings), (step, [], [])
            )
            member.stage, member.awaited = member.stage + (key != member.awaited), key
            members.append(member)
            given.append(arrays)
            if len(members) == ROOM:  # the device works while the others take their turn
                self._launch(key)

    def _finish(self, member: _Member, result: Any) -> None:
        family = member.family
        self._alive.remove(member)
        self._count(member, -1)
        family.results[member.position], family.n_left = result, family.n_left - 1
        family.done(1 / len(family.results))
        if not family.n_left and family.caller in self._alive:
            self._count(family.caller, 1)
            self._ready.append((family.caller, None))

    def _launch(self, key: Hashable) -> None:
        step, members, given = self._steps.pop(key)
        self._running.append((members, self._switch(members[0], step, given)))


def _settings() -> tuple[bool, Any]:
    return jax.enable_x64.value, jax.default_device.value


def batched(
    function: Callable[[Item], Value],
    items: Sequence[Item],
    floats: int,
    done: Callable[[float], object] = lambda _: None,
) -> list[Value]:
    """`function` of each item, in one batch. Inside a batch, these join it.

    `floats` is about what one item holds in memory, and limits how many are under way at a time.
    `done` is told each one's share of the work as it ends. An exception ends them all.
    """
    if len(items) < 2:
        return [function(item) for item in items]
    caller = getcurrent()
    batch = caller.family.batch if isinstance(caller, _Member) else _Batch()
    family = _Family(batch, function, items, floats, done)
    if isinstance(caller, _Member):
        batch.driver.switch(family)
    else:
        batch.families.append(family)
        with _collecting_seldom(), default_rules():  # so that no member finds another's rules
            batch.drive()
    return family.results


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Waiting fits keep their objects, which Python's collector would visit a sixth of the time."""
    young, *older = gc.get_threshold()
    gc.set_threshold(young and max(young, _OBJECTS_BETWEEN_COLLECTIONS), *older)
    try:
        yield
    finally:
        if young < _OBJECTS_BETWEEN_COLLECTIONS:  # else it is the user's, or another batch's
            gc.set_threshold(young, *older)


def in_batch() -> bool:
    return isinstance(getcurrent(), _Member)


def with_the_others(key: Hashable, step: Step, arrays: Any) -> Any:
    """Wait until `step` has run for all fits of the batch that ask under this `key`."""
    return getcurrent().parent.switch((key, step, arrays))
