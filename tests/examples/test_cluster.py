"""The cluster example, on worker processes."""

import os
import socket
from threading import Event

import pytest
from distributed import Client, SchedulerPlugin

from examples.cluster import KILL, TOTAL, Cluster, local_cluster
from tests.support import ECHO


@pytest.fixture(scope="module")
def client():
    with local_cluster() as workers, Client(workers) as client:
        yield client


@pytest.fixture
def cluster(client):
    client.wait_for_workers(2, timeout=60)
    return Cluster(client)


def fill_both_pipes(cluster, user):
    """Leave an echo with output that nobody has taken and input that it cannot read, and return all of it.

    A pipe holds 64 KiB, so the send returns only when the program has used some, and it cannot use all.
    """
    text = "".join(f"{number:05} " for number in range(20_000))
    cluster.spawn(user, "echo", ECHO)
    cluster.send(user, "echo", text)
    return text


def assert_saved_with_both(cluster, user, text):
    snapshot = cluster.saves[user]["echo"]
    assert text[:600].encode() in snapshot and text[-600:].encode() in snapshot
    assert text.encode() not in snapshot, "it is all in one pipe"


def kill(cluster, worker):
    """Return when the scheduler has noticed."""
    removed = Event()

    class Watcher(SchedulerPlugin):
        def remove_worker(self, scheduler, worker, **details):
            removed.set()

    cluster.client.cluster.scheduler.add_plugin(Watcher())
    os.kill(cluster.client.run(os.getpid)[worker], KILL)
    assert removed.wait(60)


def test_a_move_loses_no_byte(cluster):
    text = fill_both_pipes(cluster, "red")
    cluster.spawn("blue", "total", TOTAL)
    cluster.spawn("red", "total", TOTAL)
    cluster.spawn("red", "ended", "67*.@")
    cluster.send("red", "total", "10 2")
    old, new = cluster.worker_of["red"], cluster.worker_of["blue"]
    assert old != new

    cluster.move("red", new)

    assert_saved_with_both(cluster, "red", text)
    assert cluster.worker_of["red"] == new
    assert cluster.ask("red", "echo", "end") == text + "end"
    assert cluster.ask("red", "total", "0 ") == "10 30 "
    assert cluster.ask("red", "ended") == "42 "
    assert cluster.ask("blue", "total", "1 ") == "1 "
    with pytest.raises(KeyError):
        cluster.hosts[old].ask("red", "total", "").result()


def test_a_killed_workers_programs_carry_on_from_the_last_save(cluster):
    text = fill_both_pipes(cluster, "red")
    cluster.spawn("red", "total", TOTAL)
    cluster.spawn("blue", "total", TOTAL)
    assert cluster.ask("red", "total", "30 ") == "30 "
    cluster.save("red")
    assert_saved_with_both(cluster, "red", text)
    cluster.spawn("red", "late", TOTAL)
    assert cluster.ask("red", "total", "1000 ") == "1030 "
    assert cluster.ask("blue", "total", "5 ") == "5 "
    assert cluster.recover() == []

    kill(cluster, cluster.worker_of["red"])

    assert cluster.recover() == ["red"]
    assert cluster.ask("red", "total", "12 ") == "42 "
    assert cluster.ask("red", "echo", "end") == text + "end"
    assert cluster.ask("red", "late", "7 ") == "7 "
    assert cluster.ask("blue", "total", "1 ") == "6 "
    cluster.client.wait_for_workers(2, timeout=60)  # Dask starts another in its stead
    assert cluster.recover() == []
    assert len(cluster.hosts) == 2


@pytest.mark.parametrize("seen_gone", [False, True])
def test_a_worker_that_restarts_at_the_same_address_is_recovered(seen_gone):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    with local_cluster(n_workers=1, worker_port=port) as workers, Client(workers) as client:
        cluster = Cluster(client)
        cluster.spawn("red", "total", TOTAL)
        assert cluster.ask("red", "total", "30 ") == "30 "
        cluster.save("red")

        if seen_gone:
            workers.scale(0)
            workers.sync(lambda: workers)  # awaiting a cluster waits for it to reach its size
            assert cluster.recover() == []  # there is nowhere to put the user yet
            workers.scale(1)
        else:
            kill(cluster, cluster.worker_of["red"])
        client.wait_for_workers(1, timeout=60)
        assert list(client.nthreads()) == [f"tcp://127.0.0.1:{port}"]

        assert cluster.recover() == ["red"]
        assert cluster.ask("red", "total", "12 ") == "42 "
        assert cluster.recover() == []
