"""The queue alone, with turn costs that the test chooses."""

from collections import Counter

import pytest

from asyncbef.host.fairness import FairQueue, Member


def take_turn(queue, cost=1.0):
    member = queue.first()
    queue.start_turn(member)
    queue.end_turn(member, cost)
    queue.add(member, was_away=False, woken=False)
    return member


def test_shares_are_of_time_and_not_of_turns():
    queue, costs, spent = FairQueue(), {Member(1): 1.0, Member(1): 7.0, Member(2): 0.3}, Counter()
    for member in costs:
        queue.add(member, was_away=True, woken=False)
    while spent.total() < 4000:
        cost = costs[queue.first()]
        spent[take_turn(queue, cost)] += cost
    assert [spent[member] for member in costs] == pytest.approx([1000, 1000, 2000], abs=10)


@pytest.mark.parametrize("head_start", [1, 3])
def test_a_woken_member_goes_first_for_its_head_start_and_no_longer(head_start):
    queue = FairQueue(head_start)
    *crowd, talker = [Member(1) for _ in range(20)]
    for member in crowd:
        queue.add(member, was_away=True, woken=False)
    queue.add(talker, was_away=True, woken=True)
    assert [take_turn(queue) for _ in range(head_start + 19)] == [talker] * head_start + crowd


@pytest.mark.parametrize("one_talker", [True, False])
def test_long_small_talk_delays_neither_the_talker_nor_a_newcomer_for_long(one_talker):
    queue = FairQueue()
    *crowd, talker, newcomer = [Member(1) for _ in range(52)]
    for member in crowd:
        queue.add(member, was_away=True, woken=False)
    for _ in range(5000):
        queue.add(talker, was_away=True, woken=True)
        if take_turn(queue) is talker and not one_talker:
            queue.retire(talker)
            talker = Member(1)
    queue.add(talker, was_away=True, woken=False)
    queue.add(newcomer, was_away=True, woken=False)
    turns = [take_turn(queue) for _ in range(4 * len(crowd))]
    assert newcomer in turns[: 2 * len(crowd)]
    assert talker in turns[10:]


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
