"""The queue alone, with turn costs that the test chooses."""

from collections import Counter

import pytest

from asyncbef.host.scheduling.fairness import _KEPT_EMPTY, FairQueue, Member


def take_turn(queue, cost=1.0):
    """`cost` is a number, or a function of the member."""
    member = queue.start_turn()
    queue.end_turn(member, cost(member) if callable(cost) else cost)
    queue.add(member, woken=False)
    return member


def queue_of(count, head_start=1):
    queue, crowd = FairQueue(head_start), [Member(1) for _ in range(count)]
    for member in crowd:
        queue.add(member, woken=False)
    return queue, crowd


@pytest.mark.parametrize(
    ("longest", "shares", "slack"),
    [(3.0, [2000, 2000, 4000], 6), (7.0, [1000, 1000, 2000], 10), (50.0, [2000, 2000, 4000], 100)],
)
def test_shares_are_of_time_and_not_of_turns(longest, shares, slack):
    queue, costs, spent = FairQueue(), {Member(1): 1.0, Member(1): longest, Member(2): 0.3}, Counter()
    for member in costs:
        queue.add(member, woken=False)
    while spent.total() < sum(shares):
        member = take_turn(queue, costs.get)
        spent[member] += costs[member]
    assert [spent[member] for member in costs] == pytest.approx(shares, abs=slack)


def test_one_stalled_turn_is_paid_back_in_instalments():
    queue, (unlucky, neighbour, *_) = queue_of(10)
    take_turn(queue, cost=101)
    assert [take_turn(queue) for _ in range(200)].count(unlucky) >= 8
    turns = Counter(take_turn(queue) for _ in range(5000))
    assert turns[neighbour] - turns[unlucky] == pytest.approx(90, abs=3)


def test_a_short_absence_costs_no_place():
    queue, (*_, toggled) = queue_of(100)
    turns = []
    for number in range(2000):
        turns.append(take_turn(queue, cost=1 + number % 7 / 10))
        queue.remove(toggled)
        queue.add(toggled, woken=False)
    assert turns.count(toggled) == pytest.approx(20, abs=2)


def test_a_burst_of_short_programs_does_not_delay_later_newcomers():
    queue, crowd = queue_of(20)
    for _ in range(3000):
        queue.add(Member(1), woken=False)
    for _ in range(5000):
        if (member := take_turn(queue)) not in crowd:
            queue.retire(member)
    queue.add(newcomer := Member(1), woken=False)
    assert newcomer in [take_turn(queue) for _ in range(2 * len(crowd) + 1)]


def test_a_talker_cannot_starve_its_own_group():
    queue, crowd = queue_of(50)
    talker, worker = Member(0.01), Member(100)
    for member in talker, worker:
        queue.enrol(member, "user")
        queue.add(member, woken=False)
    turns = Counter()
    for _ in range(10_000):
        queue.add(talker, woken=True)
        turns[take_turn(queue)] += 1
    assert turns[worker] == pytest.approx(turns[crowd[0]] / 2, rel=0.05)


@pytest.mark.parametrize("head_start", [1, 3])
def test_a_woken_member_goes_first_for_its_head_start_and_no_longer(head_start):
    queue, crowd = queue_of(19, head_start)
    queue.add(talker := Member(1), woken=True)
    assert [take_turn(queue) for _ in range(head_start + 19)] == [talker] * head_start + crowd


@pytest.mark.parametrize("one_talker", [True, False])
def test_long_small_talk_delays_neither_the_talker_nor_a_newcomer_for_long(one_talker):
    queue, crowd = queue_of(50)
    talker, newcomer = Member(1), Member(1)
    for _ in range(5000):
        queue.add(talker, woken=True)
        if take_turn(queue) is talker and not one_talker:
            queue.retire(talker)
            talker = Member(1)
    queue.add(talker, woken=False)
    queue.add(newcomer, woken=False)
    turns = [take_turn(queue) for _ in range(4 * len(crowd))]
    assert newcomer in turns[: 2 * len(crowd)]
    assert talker in turns[10:]


def test_coming_and_going_leaves_nothing_behind():
    queue, stayer, visitor = FairQueue(), Member(1), Member(1)
    queue.add(stayer, woken=False)
    queue.enrol(visitor, "group")
    for _ in range(1000):
        queue.add(visitor, woken=True)
        queue.remove(visitor)
    queue.retire(visitor)
    assert (take_turn(queue), dict(queue._express)) == (stayer, {})
    assert len(queue._root.heap._entries) < 40


def test_a_group_of_short_turns_gets_its_share_of_time_and_holds_the_front_for_one_turn():
    queue, (busy,) = queue_of(1)
    for _ in range(50):
        queue.enrol(member := Member(1), "talkers")
        queue.add(member, woken=False)
    turns = [take_turn(queue, lambda member: 1.0 if member is busy else 0.25) is busy for _ in range(500)]
    assert turns == [True, False, False, False, False] * 100


@pytest.mark.parametrize("woken", [False, True])
def test_a_group_cannot_shed_its_debt_by_running_one_program_at_a_time(woken):
    queue, (neighbour,) = queue_of(1)
    spent, costly = Counter(), None
    while spent.total() < 10_000:
        if costly is None:
            queue.enrol(costly := Member(1), "costly")
            queue.add(costly, woken=woken)
        member = take_turn(queue, lambda member: 1.0 if member is neighbour else 40.0)
        spent[member is neighbour] += 1 if member is neighbour else 40
        if member is costly:
            queue.retire(costly)
            costly = None
            spent[True] += take_turn(queue) is neighbour
    assert spent[True] / spent.total() == pytest.approx(0.4 if woken else 0.5, abs=0.03)


def join(queue, key, woken=False):
    queue.enrol(member := Member(1), key)
    queue.add(member, woken=woken)
    return member


def visit(queue, key, cost, *, woken=False, weight=1.0, overhead=0.0):
    """Run a program that ends in its first turn. Return the number of turns that it waited."""
    member = join(queue, key, woken)
    queue.adjust(key, weight, False)
    for waited in range(100_000):
        if (taker := queue.start_turn()) is member:
            queue.retire(member)
            queue.end_turn(member, cost)
            if overhead:
                queue.charge(key, overhead)
            return waited
        queue.end_turn(taker, 1.0)
        queue.add(taker, woken=False)
    raise AssertionError("it never had a turn")


@pytest.mark.parametrize("case", ["heavy neighbour", "tiny weight", "idle", "suspended", "only charged"])
def test_the_groups_that_have_gone_are_bounded_in_number(case):
    queue = FairQueue()
    if case != "idle":
        queue.add(Member(1_000_000 if case == "heavy neighbour" else 1), woken=False)
    for key in range(3 * _KEPT_EMPTY):
        if case == "suspended":
            member = join(queue, key)
            queue.adjust(key, 1.0, True)
            queue.charge(key, 20.0)
            queue.retire(member)
        elif case == "only charged":
            queue.charge(key, 20.0)
        else:
            visit(queue, key, 20.0, weight=0.001 if case == "tiny weight" else 1.0)
    assert len(queue.groups) == queue._empty_groups.size == _KEPT_EMPTY


@pytest.mark.parametrize("weight", [0.001, 1.0])
@pytest.mark.parametrize(("cost", "overhead"), [(500.0, 0.0), (0.1, 500.0)])
def test_a_crowd_of_small_debts_does_not_push_out_a_large_one(weight, cost, overhead):
    queue, _ = queue_of(1)
    visit(queue, "costly", cost, overhead=overhead)
    for key in range(2 * _KEPT_EMPTY):
        member = join(queue, key)
        queue.adjust(key, weight, False)
        queue.charge(key, 0.01)
        queue.retire(member)
    assert sum(visit(queue, "costly", 5.0) for _ in range(3)) >= 490


def test_old_debts_do_not_keep_out_a_new_one():
    queue, _ = queue_of(1)
    for key in range(_KEPT_EMPTY):
        queue.charge(key, 100.0)
    queue.charge("new", 50.0)
    for key in range(100):
        queue.charge(("later", key), 0.01)
    assert "new" in queue.groups


def test_a_group_with_members_is_never_forgotten():
    queue = FairQueue()
    visit(queue, "back", 1.0)
    member = join(queue, "back")
    queue.charge("back", 1.0)
    for key in range(2 * _KEPT_EMPTY):
        queue.charge(key, 1.0)
    assert queue.groups["back"] is member.group


@pytest.mark.parametrize("woken", [False, True])
@pytest.mark.parametrize("resident", [False, True])
@pytest.mark.parametrize(("crowd", "weight"), [(1, 1.0), (9, 1.0), (9, 3.0)])
@pytest.mark.parametrize("overhead", [3.0, 30.0])
def test_short_runs_that_cause_much_work_get_only_a_fair_share(woken, resident, crowd, weight, overhead):
    queue, _ = queue_of(crowd)
    if resident:
        queue.enrol(Member(1), "costly")
    others = sum(
        visit(queue, "costly", 0.1, woken=woken, weight=weight, overhead=overhead) for _ in range(200)
    )
    own = 200 * (0.1 + overhead)
    assert own / others == pytest.approx(weight / crowd, rel=0.03)


def test_small_charges_add_up_for_a_busy_group():
    queue, (neighbour,) = queue_of(1)
    join(queue, "costly")
    turns = []
    for _ in range(1000):
        turns.append(take_turn(queue))
        queue.charge("costly", 0.25)
    assert turns.count(neighbour) == pytest.approx(625, abs=3)


def test_small_charges_keep_a_talker_ahead_of_a_crowd_but_count_as_express_time():
    queue, _ = queue_of(500)
    waits = [visit(queue, "talker", 0.1, woken=True, overhead=0.9) for _ in range(100)]
    assert (max(waits), sum(waits)) == (4, pytest.approx(400, abs=25))


def test_a_large_charge_takes_back_the_express_turns_that_are_queued():
    queue, crowd = queue_of(5)
    join(queue, "costly", woken=True)
    queue.charge("costly", 3.0)
    assert take_turn(queue) is crowd[0]


def test_an_absence_pays_for_earlier_work_but_not_for_later():
    queue, _ = queue_of(5)
    visit(queue, "user", 20.0, overhead=20.0)
    for _ in range(1000):
        take_turn(queue)
    assert sum(visit(queue, "user", 1.0) for _ in range(10)) <= 60
    for _ in range(1000):
        take_turn(queue)
    queue.charge("user", 4.0)
    assert visit(queue, "user", 0.0) + visit(queue, "user", 0.0) >= 20


def test_programs_with_no_group_share_no_charges():
    (queue := FairQueue()).charge(None, 5.0)
    assert not queue.groups


@pytest.mark.parametrize("suspended_first", [False, True])
def test_a_suspended_group_takes_no_express_turns(suspended_first):
    queue, (busy,) = queue_of(1)
    queue.enrol(member := Member(1), "dry")
    queue.adjust("dry", 1.0, suspended_first)
    queue.add(member, woken=True)
    queue.adjust("dry", 1.0, True)
    assert [take_turn(queue) for _ in range(5)] == [busy] * 5
    queue.adjust("dry", 1.0, False)
    assert member in [take_turn(queue) for _ in range(3)]


def test_woken_groups_take_express_turns_in_rotation():
    queue, _ = queue_of(20)
    for _ in range(10):
        join(queue, "many", woken=True)
    lone = join(queue, "one", woken=True)
    assert lone in [take_turn(queue, 0.1) for _ in range(2)]


def test_a_long_quiet_saves_up_only_a_few_express_turns():
    queue, crowd = queue_of(50)
    for _ in range(1000):
        take_turn(queue)
    for _ in range(30):
        (talker := Member(1)).virtual_time = 1000.0  # far from an ordinary turn
        queue.add(talker, woken=True)
    assert [take_turn(queue) in crowd for _ in range(5)] == [False] * 4 + [True]
