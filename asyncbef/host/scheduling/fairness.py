"""Weighted fair queueing of turns, in two levels: between groups, and between the members of each.

Costs are measured in turns: 1.0 is one turn of the usual length. Every competitor has a *virtual time*, which
is the cost of its turns so far divided by its weight, and the lowest goes next. A member with no group
competes directly with the groups. Two things are added to that:

- A member that has just been woken, as by input, takes *express* turns ahead of the queue, to answer quickly.
- A cost that is not added to the virtual time at once is a *debt*. Express turns and the excess of a very
  long turn become debt, which later turns pay off. A debtor keeps its place, but each of its turns counts
  twice. So a program whose turn met a 10 ms garbage collection gets every other one of its next 25 or so
  turns, rather than missing 16 in a row.

Every message to a program passes through here, so comparisons stand in for the slower `min` and `max`.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable
from itertools import count
from typing import Any, Generic, TypeVar

from .heap import Entry, Heap

# Express turns spend credit, of which each ordinary turn earns this share of its cost. So they take at most a
# fifth of all the time. No more than `_EXPRESS_SAVINGS` of credit is saved up, or overdrawn.
_EXPRESS_EARNING = 0.25
_EXPRESS_SAVINGS = 4.0
# Cap the debt from express turns, so that an interactive program is not starved when it later computes.
_EXPRESS_DEBT = 4.0
# What one turn costs beyond this becomes debt. The cause may be a garbage collection or a stall of the
# machine, and a program that paid for that at once would get no turn while the others each had hundreds.
_LONG_TURN = 4.0
# A group with this much unpaid overhead takes no express turn, since the cap on debt would forgive most of
# it.
_EXPRESS_OVERHEAD = 2.0
# The most groups with no members whose debts are remembered. Beside a heavy competitor, or on an idle
# host, a debt may never be paid, so payment alone would not bound their number.
_KEPT_EMPTY = 1000
# About what a spawn takes, in seconds.
_SPAWN_COST = 20e-6

_serial = count()


class Competitor:
    """Whatever has a share of the time: a group, or a member."""

    __slots__ = ("debt", "entry", "express_from", "is_new", "order", "virtual_time", "weight")
    instalment = 1.0
    """The debt that is paid with each ordinary turn. A debtor therefore runs at half speed."""

    def __init__(self, weight: float) -> None:
        self.weight = weight
        self.order = next(_serial)  # ties go to the oldest
        self.is_new = True
        self.virtual_time = 0.0
        self.debt = 0.0  # cost that is not in its virtual time yet
        self.express_from = 0.0  # it takes no express turn until the queue's total work has reached this
        self.entry: Entry | None = None  # its entry in a `ShareQueue`, while it is queued

    def borrow(self, cost: float) -> None:
        """Record an express turn as debt.

        The virtual time stays, or a member that is often woken would keep its group from ordinary turns.
        """
        if self.debt < _EXPRESS_DEBT:
            self.debt = min(self.debt + cost, _EXPRESS_DEBT)

    def amount_due(self, cost: float) -> float:
        """What to pay now for an ordinary turn: its cost less any excess, plus an instalment of the debt.

        A long turn pays off all earlier debt, so that a program cannot put off one long turn after another.
        """
        overrun = cost - _LONG_TURN if cost > _LONG_TURN else 0.0
        repaid = self.debt if overrun or self.debt < self.instalment else self.instalment
        self.debt += overrun - repaid
        return cost - overrun + repaid


C = TypeVar("C", bound=Competitor)


class ShareQueue(Generic[C]):
    """The competitors of one level that are ready to run, in order of virtual time."""

    __slots__ = ("_front", "_weight", "clock", "heap")

    def __init__(self) -> None:
        self.heap: Heap[C] = Heap()
        self._weight = 0.0
        self._front = 0.0  # the virtual time at which the last ordinary turn began
        self.clock = 0.0  # the virtual time of an ideal competitor that has always had exactly its share

    def push(self, competitor: C) -> None:
        # One that returns has its virtual time raised to the front's, so that time away earns it no turns.
        # A newcomer starts at the clock, which is later, or a stream of newcomers would starve the rest.
        earliest = self.clock if competitor.is_new else self._front
        competitor.is_new = False
        if competitor.virtual_time < earliest:
            competitor.virtual_time = earliest
        competitor.entry = self.heap.push(competitor.virtual_time, competitor, competitor.order)
        self._weight += competitor.weight

    def remove(self, competitor: C) -> None:
        if competitor.entry is not None:
            self.heap.remove(competitor.entry)
            competitor.entry = None
            self._weight = self._weight - competitor.weight if self.heap.size else 0.0

    def charge(self, competitor: C, cost: float) -> None:
        """Advance the virtual time of a competitor that has been taken out for an ordinary turn."""
        if competitor.debt or cost > _LONG_TURN:
            cost = competitor.amount_due(cost)
        self._front = front = competitor.virtual_time
        competitor.virtual_time += cost / competitor.weight
        # The turns of competitors that then leave advance the clock too, so it would drift ahead. Keep it
        # between the front and where the front will be when everybody has had one more turn. That is
        # the cost of one turn for each competitor, over their total weight.
        weight = self._weight + competitor.weight
        clock = self.clock + cost / weight
        latest = front + (cost if cost > 1.0 else 1.0) * (self.heap.size + 1) / weight
        self.clock = front if clock < front else latest if clock > latest else clock


class Group(Competitor):
    """Members that have one share together, and divide it in a queue of their own."""

    __slots__ = ("expiry", "key", "members", "overhead", "paid_until", "queue", "suspended", "unbilled")

    def __init__(self, key: Hashable) -> None:
        super().__init__(1.0)
        self.key = key
        self.queue: ShareQueue[Any] = ShareQueue()
        self.members = 0
        self.suspended = False  # it has used up its CPU quota, so it is kept out of the root queue
        self.expiry: Entry | None = None  # its entry among the remembered groups, while it has no members
        self.unbilled = 0.0  # the cost of short turns that do not add up to a whole one yet
        self.overhead = 0.0  # the cost of work outside its turns, which is paid for with the next
        self.paid_until = 0.0  # once the root clock is past this, its absence pays off its debts

    def pay_for_absence(self, clock: float) -> None:
        """Reduce what it owes by the share that it did not use while it had no members."""
        if (unused := (clock - self.paid_until) * self.weight) > 0:
            paid = min(unused, self.overhead)
            self.overhead -= paid
            self.debt = max(self.debt - (unused - paid), 0.0)


class Member(Competitor):
    """Whatever takes turns: a program, or other work done for a group."""

    __slots__ = ("_overhead", "group", "head_start")

    def __init__(self, weight: float) -> None:
        Competitor.__init__(self, weight)  # `super()` is slow before Python 3.12
        self.group: Group | None = None
        self.head_start = 0  # the express turns left to it since it was woken
        self._overhead = _SPAWN_COST

    def add_overhead(self, seconds: float) -> None:
        """Note seconds spent on its behalf outside its turns. The run queue adds them to its next turn."""
        self._overhead += seconds

    def take_overhead(self) -> float:
        seconds, self._overhead = self._overhead, 0.0
        return seconds


M = TypeVar("M", bound=Member)


class FairQueue(Generic[M]):
    """The whole queue.

    A member is in it from `enrol` to `retire`, and ready to run from `add` to `remove`. `start_turn` takes
    the next one out, and `end_turn` charges it. Below, `top` is what stands for a member in the root queue:
    its group, or else itself.
    """

    def __init__(self, head_start: int = 1) -> None:
        """A woken member goes ahead of the others for `head_start` turns."""
        self._head_start = head_start
        self.groups: dict[Hashable, Group] = {}
        self._root: ShareQueue[Group | M] = ShareQueue()
        # The members that may take an express turn, by `top`, in rotation. They are also queued as usual.
        self._express: OrderedDict[Group | M, OrderedDict[M, None]] = OrderedDict()
        self._express_credit = _EXPRESS_SAVINGS
        self._in_express_turn = False
        self._work = 0.0  # the cost of all turns and charges so far
        # Groups with no members are kept, or they could shed their debts by running one program at a time.
        self._empty_groups: Heap[Group] = Heap()

    def enrol(self, member: M, key: Hashable) -> None:
        if key is not None:
            member.group = group = self._open(key)
            group.members += 1

    def retire(self, member: M) -> None:
        if member.entry is not None:
            self.remove(member)
        if (group := member.group) is not None:
            group.members -= 1
            if not group.members:
                self._keep(group)

    def charge(self, key: Hashable, cost: float) -> None:
        """Count work done outside any turn against a group, with members or not. `None` is no group."""
        if key is None:
            return
        group = self._open(key)
        self._work += cost
        group.overhead += cost
        if group.overhead >= _EXPRESS_OVERHEAD:
            self._express.pop(group, None)
        if not group.members:
            self._keep(group)

    def _open(self, key: Hashable) -> Group:
        """Find or make a group. The caller must then give it a member, or `_keep` it."""
        if (group := self.groups.get(key)) is None:
            group = self.groups[key] = Group(key)
        elif group.expiry is not None:
            self._empty_groups.remove(group.expiry)
            # It comes back as a newcomer, with what it still owes.
            group.expiry, group.is_new = None, True
            group.pay_for_absence(self._root.clock)
        return group

    def _keep(self, group: Group) -> None:
        """Remember a group that has no members, in place of the one that matters least.

        A group's rank is the queue's total work when it left, plus what it owed then, and the lowest is
        forgotten. So many small debts cannot push out a large one, and old debts give way to new ones.
        A group that is barred from express turns ranks at least as high as the end of that bar.
        """
        empty, clock = self._empty_groups, self._root.clock
        if group.expiry is not None:
            empty.remove(group.expiry)
        elif empty.size >= _KEPT_EMPTY:
            self.groups.pop(empty.pop().key).expiry = None
        group.paid_until = max(group.paid_until, group.virtual_time, clock)
        owed = max(group.virtual_time - clock, 0.0) * group.weight + group.debt + group.overhead
        group.expiry = empty.push(max(self._work + owed, group.express_from), group)

    def adjust(self, key: Hashable, weight: float, suspended: bool) -> None:
        """Change a group's weight, or suspend it. Only its own entry moves, however many members it has."""
        group = self.groups.get(key)
        if group is not None and (group.weight != weight or group.suspended != suspended):
            self._root.remove(group)
            group.weight, group.suspended = weight, suspended
            if suspended:
                self._express.pop(group, None)
            elif group.queue.heap.size:
                self._root.push(group)

    def add(self, member: M, *, woken: bool) -> None:
        group = member.group
        top = group or member
        if group is not None:
            if member.entry is None:
                group.queue.push(member)
            if group.suspended:
                return
        if top.entry is None:
            self._root.push(top)
        if woken:
            member.head_start = self._head_start
        if (
            member.head_start > 0
            and top.express_from <= self._work
            and (group is None or group.overhead < _EXPRESS_OVERHEAD)
        ):
            if top not in self._express:
                self._express[top] = OrderedDict()
            self._express[top][member] = None

    def remove(self, member: M) -> None:
        if member.entry is None:
            return
        group = member.group
        top = group or member
        if group is not None:
            group.queue.remove(member)
        if group is None or not group.queue.heap.size:
            self._root.remove(top)
        if self._express and (woken := self._express.get(top)) is not None:
            woken.pop(member, None)
            if not woken:
                del self._express[top]

    def has_ready(self) -> bool:
        return self._root.heap.size > 0

    def peek(self) -> M | None:
        """The member that `start_turn` would take."""
        if not self._root.heap.size:
            return None
        if self._express and self._express_credit > 0:
            return next(iter(next(iter(self._express.values()))))
        top = self._root.heap.first()
        member: M = top.queue.heap.first() if isinstance(top, Group) else top
        return member

    def start_turn(self) -> M | None:
        """Take out the member whose turn it is."""
        if not self._root.heap.size:
            return None
        top = self._root.heap.first()
        member: M = top.queue.heap.first() if isinstance(top, Group) else top
        self._in_express_turn = False
        if self._express and self._express_credit > 0:
            top, woken = next(iter(self._express.items()))
            self._express.move_to_end(top)
            member, due_anyway = next(iter(woken)), member
            self._in_express_turn = member is not due_anyway
        self.remove(member)
        member.head_start -= 1
        return member

    def end_turn(self, member: M, cost: float) -> None:
        group = member.group
        self._work += cost
        if self._in_express_turn:
            self._charge_express(group, member, cost)
        else:
            credit = self._express_credit + cost * _EXPRESS_EARNING
            self._express_credit = credit if credit < _EXPRESS_SAVINGS else _EXPRESS_SAVINGS
            if group is None:
                self._root.charge(member, cost)
            else:
                self._charge_group(group, member, cost)
        if group is not None and group.expiry is not None:  # its last member ended in this turn
            self._keep(group)

    def _charge_express(self, group: Group | None, member: M, cost: float) -> None:
        member.borrow(cost)
        if group is not None:
            if group.overhead < _EXPRESS_OVERHEAD:  # a larger one is left for an ordinary turn to pay
                cost, group.overhead = cost + group.overhead, 0.0
            group.borrow(cost)
        self._express_credit = max(self._express_credit - cost, -_EXPRESS_SAVINGS)
        # The caps on credit and debt would forgive most of a long turn. So bar its taker from express turns
        # until ordinary ones have earned that much.
        if cost > _LONG_TURN:
            (group or member).express_from = self._work + cost / _EXPRESS_EARNING
            self._express.pop(group or member, None)

    def _charge_group(self, group: Group, member: M, cost: float) -> None:
        group.queue.charge(member, cost)
        # A group stays at the front until its members' turns add up to a whole one. Otherwise each short
        # reply would wait for a turn of every busy neighbour.
        group.unbilled += cost + group.overhead
        group.overhead = 0.0
        if group.unbilled >= 1.0 or not group.queue.heap.size:
            self._root.remove(group)
            self._root.charge(group, group.unbilled)
            group.unbilled = 0.0
            if group.queue.heap.size and not group.suspended:
                self._root.push(group)
