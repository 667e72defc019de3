"""A host on its own event loop, for the state machine to drive through the public API.

Every program copies its input to its output, and makes a host call after each byte. Each byte says who sent
it and where it comes in that sender's sequence, so a byte that is lost, doubled or overtaken shows.
"""

from collections import Counter, deque
from contextlib import ExitStack, suppress

import anyio
from anyio.from_thread import start_blocking_portal

from asyncbef import Dialect, Host, HostCall, Machine, Program, Quota
from tests.support import SPIN, passes
from tests.test_recording import play

COPY = Program("~:1+!#@_,C", Dialect(width=10, height=1))
STEPS_PER_BYTE = 9
POKED = 7  # the byte that a program writes when its `~` is overwritten with this digit
MOST_SENDERS = 15
HANG = 20  # seconds, which only turn a hang into a failure
GONE = (anyio.BrokenResourceError, anyio.ClosedResourceError, anyio.EndOfStream)


class Sender:
    def __init__(self, number, bot):
        self.number, self.bot = number, bot
        self.offered, self.confirmed = b"", 0

    def offer(self, size):
        start = len(self.offered)
        data = bytes(self.number * 8 + index % 7 for index in range(start, start + size))
        self.offered += data
        return data

    def withdraw(self):
        self.offered = self.offered[: self.confirmed]

    def confirm(self):
        self.confirmed = len(self.offered)


class Bot:
    def __init__(self):
        self.process = self.stream = self.next = None  # `next` is the bot that gets its output
        self.delivered = bytearray()
        self.errands = deque()
        self.pokes = 0
        self.is_recorded = False


class World:
    def __init__(self, backend, **options):
        self.ticked = options["ticked"]
        self.bots, self.senders, self.scopes, self.errors = [], [], [], []
        self._starting = []
        self._stack = ExitStack()
        self._portal = self._stack.enter_context(start_blocking_portal(backend))
        self._done, (self.host, self._tasks) = self._portal.start_task(self._main, options)

    async def _main(self, options, task_status):
        async with Host(**options) as host, anyio.create_task_group() as tasks:
            # Programs with host calls stay on the loop's thread, so these give the other thread something to
            # do. Their rate keeps them from taking most of the test's time.
            self.spinners = [
                host.spawn(SPIN, quota=Quota(rate=2e8)) for _ in range(2 * ("threads" in options))
            ]
            self.followed, self.endings = {}, Counter()
            tasks.start_soon(self._follow, host.updates())
            task_status.started((host, tasks))
            await anyio.sleep_forever()

    async def _follow(self, updates):
        async for process in updates:
            self.endings[process] += process.result is not None
            if (bot := self.followed.get(process)) is not None:
                bot.delivered += process.read_nowait()

    def close(self):
        for bot in self.bots:
            for end in bot.stream or ():
                self._portal.call(end.close)
        self._done.cancel()
        self._stack.close()

    def do(self, name, *args):
        async def step():
            with anyio.fail_after(HANG):
                await getattr(self, name)(*args)
                await passes(30)

        self._portal.call(step)
        assert not self.errors

    def observe(self):
        return [(bot.process.steps, bot.process.status, bytes(bot.delivered)) for bot in self.bots]

    def _calls(self, bot):
        def call(process):
            process.set_cell(0, 0, ord("~"))
            return self._run_errand(*bot.errands.popleft()) if bot.errands else None

        return {"C": HostCall(call)}

    def _sender(self, bot):
        self.senders.append(Sender(len(self.senders) + 1, bot))
        return self.senders[-1]

    async def spawn(self, stdin, stdout):
        """Each is `"pipe"`, `"stream"`, or the number of the bot at the other end."""
        bot, source, sink = Bot(), None, None
        if stdin == "stream":
            bot.stream = anyio.create_memory_object_stream(100)
            source = bot.stream[1]
        elif stdin != "pipe":
            source, self.bots[stdin].next = self.bots[stdin].process.stdout, bot
        if stdout == "stream":
            sink = bot.delivered.extend
        elif stdout != "pipe":
            sink, bot.next = self.bots[stdout].process.stdin, self.bots[stdout]
        bot.process = self.host.spawn(COPY, stdin=source, stdout=sink, calls=self._calls(bot))
        self.bots.append(bot)

    async def send(self, number, sizes, with_tick):
        bot, sender = self.bots[number], self._sender(self.bots[number])

        async def send_all():
            for size in sizes:
                await bot.process.stdin.send(sender.offer(size))
                sender.confirm()

        self._start(send_all, with_tick)

    async def send_nowait(self, number, size):
        self._send_nowait(self._sender(self.bots[number]), size)

    def _send_nowait(self, sender, size):
        bot = sender.bot
        try:
            (bot.stream[0] if bot.stream else bot.process.stdin).send_nowait(sender.offer(size))
        except (anyio.WouldBlock, *GONE):
            sender.withdraw()
        sender.confirm()

    async def receive(self, number, size, with_tick):
        async def receive_all(bot=self.bots[number]):
            while True:
                data = await bot.process.stdout.receive(size)
                bot.delivered += data

        self._start(receive_all, with_tick)

    async def read(self, number):
        self.bots[number].delivered += self.bots[number].process.read_nowait()

    async def follow(self, number):
        """From now on, its output is read whenever `updates` yields it."""
        self.followed[self.bots[number].process] = self.bots[number]
        await self.read(number)

    async def record(self, number):
        self.bots[number].process.record()
        self.bots[number].is_recorded = True

    def _check_recordings(self):
        for process in (bot.process for bot in self.bots if bot.is_recorded):
            machine = play(process.recording(), engine="interpreter")[0].machine
            assert (machine.steps, machine.stack, machine.position) == (
                process.steps,
                process.stack,
                process.position,
            )

    def _start(self, work, with_tick):
        async def run():
            with scope, suppress(*GONE):
                await work()

        self.scopes.append(scope := anyio.CancelScope())
        if with_tick:
            self._starting.append(run)
        else:
            self._tasks.start_soon(run)

    async def time_out(self, number):
        self.scopes[number].cancel()

    async def instruct(self, number, verb, target, size):
        """Give a bot something to do to another in its next host call."""
        self.bots[number].errands.append((verb, self._sender(self.bots[target]), size))

    async def _run_errand(self, verb, sender, size):
        bot = sender.bot
        try:
            if verb == "send":
                await bot.process.stdin.send(sender.offer(size))
                sender.confirm()
            elif verb == "ask":
                reply = await bot.process.ask(sender.offer(size))
                bot.delivered += reply.encode()
            elif verb == "wait":
                await bot.process.wait()
            elif verb == "send_nowait":
                self._send_nowait(sender, size)
            elif verb == "read":
                bot.delivered += bot.process.read_nowait()
            else:
                getattr(bot.process, verb)()
        except GONE:
            pass
        except Exception as error:
            if not isinstance(error, RuntimeError) or "send_nowait" not in str(error):
                self.errors.append(error)

    async def control(self, number, verb):
        getattr(self.bots[number].process, verb)()

    async def poke(self, number):
        bot = self.bots[number]
        if bot.process.status == "needs_input":
            bot.process.set_cell(0, 0, ord(str(POKED)))
            bot.pokes += 1

    async def tick(self, steps, patience=None):
        """With `patience`, it is cancelled after so many passes."""
        while self._starting:
            self._tasks.start_soon(self._starting.pop())
        if not self.ticked:
            await passes(steps // STEPS_PER_BYTE)
        elif patience is None:
            await self.host.tick(steps)
        else:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self.host.tick, steps)
                await passes(patience)
                tasks.cancel_scope.cancel()

    async def save(self):
        self._check_recordings()
        data, expected = self.host.snapshot(), [process.snapshot() for process in self.host.processes]
        async with Host(ticked=True) as other:
            restored = other.restore(data, calls={"C": HostCall(print)})
            assert [process.snapshot() for process in restored] == expected

    async def finish(self):
        """See every byte through that can still get through, and then account for all of them."""
        for bot in self.bots:
            bot.errands.clear()
        for scope in self.scopes:
            scope.cancel()
        await passes(30)
        while self._is_any_on_its_way():
            for number, bot in enumerate(self.bots):
                bot.process.resume()
                if bot.next is None and bot.process not in self.followed:
                    await self.read(number)
            await self.tick(100 * STEPS_PER_BYTE)
        self.host.cancel()
        for bot in self.bots:
            await bot.process.wait()
        await passes(30)
        assert [self.endings[bot.process] for bot in self.bots] == [1] * len(self.bots)
        self._check_recordings()
        left = {bot: self._left_in(bot) for bot in self.bots}
        for sender in self.senders:
            path = path_from(sender.bot)
            data = path[-1].delivered + b"".join(left[bot] for bot in reversed(path))
            got = bytes(byte for byte in data if byte // 8 == sender.number)
            assert got == sender.offered[: max(len(got), sender.confirmed)], (got, vars(sender))
        everything = b"".join([*left.values(), *(bot.delivered for bot in self.bots)])
        assert everything.count(POKED) == sum(bot.pokes for bot in self.bots)

    def _is_any_on_its_way(self):
        for last in self.bots:
            chain = [bot for bot in self.bots if path_from(bot)[-1] is last]
            if chain and not any(bot.process.status.done for bot in chain):
                if last.delivered.count(POKED) < sum(bot.pokes for bot in chain):
                    return True
                for sender in self.senders:
                    got = sum(byte // 8 == sender.number for byte in last.delivered)
                    if sender.bot in chain and got < sender.confirmed:
                        return True
        return False

    def _left_in(self, bot):
        """The bytes that an ended program still holds, in order."""
        machine, output = Machine.restore(bot.process.snapshot(), engine="interpreter"), b""
        with suppress(anyio.WouldBlock):
            while bot.stream:
                machine.feed(bot.stream[1].receive_nowait())
        machine.feed_eof()
        while not machine.run(1000).done:
            output += machine.take_output()
            if machine.call:
                machine.set_cell(0, 0, ord("~"))
                machine.answer()
        return output + machine.take_output()


def path_from(bot):
    return [bot, *path_from(bot.next)] if bot else []
