"""The queue alone, with turn costs that the test chooses."""

from collections import Counter

import pytest

from asyncbef.host.fairness import FairQueue, Member


def test_shares_are_of_time_and_not_of_turns():
    queue, costs, spent = FairQueue(), {Member(1): 1.0, Member(1): 7.0, Member(2): 0.3}, Counter()
    for member in costs:
        queue.add(member, was_away=True, woken=False)
    while spent.total() < 4000:
        member = queue.first()
        queue.start_turn(member)
        queue.end_turn(member, costs[member])
        queue.add(member, was_away=False, woken=False)
        spent[member] += costs[member]
    assert [spent[member] for member in costs] == pytest.approx([1000, 1000, 2000], abs=10)


def test_coming_and_going_leaves_nothing_behind():
    queue, stayer, visitor = FairQueue(), Member(1), Member(1)
    queue.add(stayer, was_away=True, woken=False)
    queue.enrol(visitor, "group")
    for _ in range(1000):
        queue.add(visitor, was_away=True, woken=True)
        queue.remove(visitor)
    queue.retire(visitor)
    assert (queue.first(), queue.groups, dict(queue._express)) == (stayer, {}, {})
    assert len(queue._root._heap) < 40
