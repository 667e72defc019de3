"""The one rule for pipes in a tick: a match must not depend on how tasks happen to interleave with it.

At each moment of a tick at most one *actor* is playing: a program, with its host calls, or that program's
streams while the tick waits for them. Whoever uses a pipe is one of three kinds:

- The actor sees the pipe as it is, and what it does counts at once. A host call cannot wait for a program,
  since none runs until the call returns.
- Another program's stream waits until it is the actor, or until the tick is over.
- Anybody else sees the contents and the room that the pipe had when the tick began. What they do reaches the
  program, and what they wait for reaches them, when the tick is over.

An async host call may start a task, as `asyncio.wait_for` does, and nothing shows whether it will await it.
Such a task counts as anybody else, except that it sees all output and that whatever the call
sends after it is held too, to keep the order.

The rule protects what a program does next, so it no longer applies to the pipes of one that has ended.
"""

from __future__ import annotations

from collections.abc import Callable

from anyio.lowlevel import checkpoint

from ...core.state import PIPE_SIZE, State
from ...loop import Wakeup, uninterruptible
from ...snapshot import dump
from ..jobs.job import Job
from ..jobs.streams import Sink, Source, StreamChannel
from ..scheduling.scheduler import Scheduler


@uninterruptible
class TickPipes:
    """What the channels of one ticked host share."""

    def __init__(self) -> None:
        self.tick: object = None  # stands for the tick under way, if there is one
        self.actor: Job | TickChannel | None = None
        self.is_stalled = False  # the actor's host call has held the tick up for long
        self.touched: dict[TickChannel, None] = {}  # those with something to do when the tick is over
        self.closing: set[Job] = set()  # programs that have ended, and are sending their last output
        # The pipes that each host call or stream is waiting on.
        self.waits: dict[object, list[tuple[TickChannel, Wakeup]]] = {}
        # Who is busy with pipes: each program whose stream has just used a pipe, and each program whose pipe
        # some other task has just used. `None` while nobody needs to know.
        self.in_use: set[TickChannel] | None = None

    def begin(self) -> None:
        self.tick, self.in_use = object(), set()

    def admit(self, actor: Job | TickChannel) -> bool:
        """Make it the actor. Return whether it was waiting on a pipe, and has been woken to look again."""
        self.actor, self.is_stalled, woken = actor, False, False
        for channel, wakeup in self.waits.get(actor, ()):
            # A host call is always woken, so that `check_may_wait` can make it fail.
            if channel in self.touched or isinstance(actor, Job):
                wakeup.notify()
                woken = True
        if woken and isinstance(actor, TickChannel):
            actor.resumed_in = self.tick
        return woken

    def catch_up(self) -> None:
        """End the waits that may be keeping a host call from returning.

        Other tasks are shown the pipes as they are by now, and the call's own tasks may wait no longer.
        """
        if self.actor is not None:
            self.admit(self.actor)
        self.is_stalled = True
        for channel in self.touched:
            channel.show()

    def end(self) -> None:
        touched, self.touched, self.tick, self.actor = self.touched, {}, None, None
        for channel in touched:
            channel.thaw()
        for waits in self.waits.values():
            for channel, wakeup in waits:
                if channel in touched:
                    wakeup.notify()


@uninterruptible
class TickChannel(StreamChannel):
    """The channel of every program in a ticked host, with pipes or with streams."""

    __slots__ = (
        "_late_actions",
        "_late_end",
        "_late_input",
        "_late_room",
        "_late_senders",
        "_pipes",
        "_room",
        "_scheduler",
        "_shown",
        "_tick",
        "resumed_in",
    )

    def __init__(
        self,
        pipes: TickPipes,
        scheduler: Scheduler,
        source: Source | None,
        sink: Sink | None,
        job: Job,
        state: State,
    ) -> None:
        super().__init__(source, sink, job, state)
        self._pipes, self._scheduler = pipes, scheduler
        # What other tasks see during a tick: the room for input as `freeze` found it in `_tick`, and the
        # output up to this count of bytes ever written, which is brought up to date as each tick ends.
        self._tick: object = None
        self._room, self._shown = 0, self.state.written
        # What they have done in it, which reaches the program only when the tick is over: the input that they
        # sent and its end, who sent it, the room that their reads made for output, and anything else.
        self._late_input, self._late_end = b"", False
        self._late_senders: tuple[object, ...] = ()
        self._late_room = 0
        self._late_actions: tuple[Callable[[], None], ...] = ()
        self.resumed_in: object = None  # the last tick in which its stream was woken from a wait on a pipe

    @property
    def batches(self) -> bool:  # type: ignore[override]
        """A stream gets its output at the end of the program's part, as turns differ between engines."""
        return self.sends

    def freeze(self) -> None:
        """Note the room for input, if this tick has not. It must come before the unread input changes."""
        if self._tick is not self._pipes.tick:
            self._tick, self._room = self._pipes.tick, PIPE_SIZE - self.state.input.unread

    def show(self) -> None:
        self._room = PIPE_SIZE - self.state.input.unread - len(self._late_input)
        self._shown = self.state.written
        self.changed.notify()
        super()._announce()

    def thaw(self) -> None:
        """Let the program see what other tasks have done, and wake those who wait."""
        data, ends, actions, room = self._late_input, self._late_end, self._late_actions, self._late_room
        self._late_input, self._late_end, self._late_senders = b"", False, ()
        self._late_actions, self._late_room, self._shown = (), 0, self.state.written
        if data:
            self.feed(data)
        if ends:
            self.feed(None)
        for action in actions:
            action()
        if room:
            self._resize()
        if self.followers and self.state.output:
            super()._announce()
        if self.changed.has_waiters:
            self._note_use()
            self.changed.notify()

    def program_ended(self) -> None:
        assert self._job is not None
        self.thaw()
        if self.has_unsent:
            self._pipes.closing.add(self._job)

    def detach(self) -> None:
        self._pipes.closing.discard(self._job)
        super().detach()

    # Who is asking

    def _is_playing(self) -> bool:
        """Whether a tick is under way, and this program may still take part in it."""
        return self._pipes.tick is not None and self._job is not None and self._job.ending is None

    def _is_frozen(self) -> bool:
        """Whether the caller sees the pipes as they were when the tick began."""
        if not self._is_playing():
            return False
        self.freeze()
        caller = self._scheduler.current
        return caller is None or caller is not self._pipes.actor

    def _is_input_frozen(self) -> bool:
        # Once some of a sender's bytes are held, the rest must follow them, even if it becomes the actor.
        return self._is_frozen() or self._scheduler.current in self._late_senders

    def _caller(self) -> object:
        """As `scheduler.current`, but a task that the actor's host call has started counts as that job."""
        current, actor = self._scheduler.current, self._pipes.actor
        return actor if current is None and isinstance(actor, Job) and actor.is_in_call_task() else current

    def _is_out_of_turn(self, caller: object) -> bool:
        return isinstance(caller, TickChannel) and caller is not self._pipes.actor and caller._is_playing()

    # What they see

    def room(self) -> int:
        return self._room if self._is_input_frozen() else super().room()

    def readable(self) -> int:
        if self._is_frozen() and (self._pipes.actor is None or self._caller() is not self._pipes.actor):
            return max(self._shown - self.state.output_taken, 0)
        return super().readable()

    def is_input_closed(self) -> bool:
        return self._late_end or self.state.input.ended

    def is_up_to_date(self) -> bool:
        return not self._late_input and not self._late_end and self.readable() == len(self.state.output)

    def has_pending_io(self) -> bool:
        return bool(self._late_input or self._late_end or self._late_room or self._late_actions)

    def snapshot(self) -> bytes:
        return dump(self.ended_as or self.state, more_input=self._late_input, input_ends=self._late_end)

    # What they do

    def write_pipe(self, data: bytes | memoryview | None) -> None:
        if not self._is_input_frozen() and not (data is None and self._late_input):
            super().write_pipe(data)
            return
        self._pipes.touched[self] = None
        if data is None:
            self._late_end = True
        else:
            self._late_input += data
            self._room -= len(data)
            if (sender := self._caller()) is not None and sender not in self._late_senders:
                self._late_senders += (sender,)

    def output_taken(self, count: int) -> None:
        # The room that this makes counts only from the next tick if another task took the output. The same
        # goes for a send that had to wait, or the room would depend on which part happened to wake it.
        is_late = self._is_frozen() or (self._is_playing() and self.resumed_in is self._pipes.tick)
        if is_late and (taken := count - self.state.output_taken) > 0:
            self._pipes.touched[self] = None
            self._late_room += taken
            self.state.set_output_capacity(self.state.output_capacity - taken)
        super().output_taken(count)

    def collect(self) -> None:
        self._defer_if_frozen(super().collect)

    def stop_collecting(self) -> None:
        self._defer_if_frozen(super().stop_collecting)

    def _break_pipe(self) -> None:
        self._defer_if_frozen(super()._break_pipe)

    def _defer_if_frozen(self, action: Callable[[], None]) -> None:
        if self._is_frozen():
            self._pipes.touched[self] = None
            self._late_actions += (action,)
        else:
            action()

    def fit_output(self) -> None:
        super().fit_output()
        if self._late_room:
            self.state.set_output_capacity(self.state.output_capacity - self._late_room)

    # How they wait

    def _notify(self) -> None:
        if self._is_playing():
            self._pipes.touched[self] = None
        else:
            self.changed.notify()

    def _announce(self) -> None:
        if self._is_playing():
            self._pipes.touched[self] = None
        else:
            super()._announce()

    def check_may_wait(self) -> None:
        job, actor = self._job, self._pipes.actor
        caller = self._caller() if self._pipes.is_stalled else self._scheduler.current
        if job is not None and self._is_playing() and isinstance(actor, Job) and caller is actor:
            raise RuntimeError(
                f"a host call cannot wait for {job.name} in a tick, since no program runs until the call "
                "returns; use stdin.send_nowait() and read_nowait(), and look again in a later tick"
            )

    async def checkpoint(self) -> None:
        self._note_use()
        await checkpoint()
        await self._wait_for_turn()

    async def wait(self, wakeup: Wakeup | None = None) -> None:
        self.check_may_wait()
        await self._sleep(wakeup or self.changed)
        await self._wait_for_turn()

    async def _wait_for_turn(self) -> None:
        while self._is_out_of_turn(self._scheduler.current):
            await self._sleep(self.changed)
        self._note_use()

    async def _sleep(self, wakeup: Wakeup) -> None:
        pipes, caller = self._pipes, self._caller()
        if pipes.tick is not None:
            pipes.touched[self] = None
        if caller is None:
            await wakeup.next().wait()
            return
        waits = pipes.waits.setdefault(caller, [])
        waits.append((self, wakeup))
        try:
            await wakeup.next().wait()
        finally:
            waits.remove((self, wakeup))
            if not waits:
                del pipes.waits[caller]

    def _note_use(self) -> None:
        if (in_use := self._pipes.in_use) is not None:
            caller = self._scheduler.current
            in_use.add(caller if isinstance(caller, TickChannel) else self)
