"""Keep long-lived programs on a Dask cluster: a host on each worker, and each user's programs on one host.

    python examples/cluster.py

A move loses nothing. When a worker dies, its users carry on from their last save, so what they sent since
then is lost, and output that they read since then can come again.
"""

import asyncio
import os
import signal
import time

from distributed import Actor, Client, LocalCluster

from asyncbef import Host, Machine, Process, Quota

TOTAL = "0>&+:.v\n ^    <"  # prints the sum so far of the numbers that it reads
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # Windows has only the second, which kills at once there


class HostActor:
    """Dask runs an actor's async methods on the worker's event loop, so every method here is async."""

    def __init__(self) -> None:
        self.host = Host(quota=Quota(steps=10_000_000))
        self.users: dict[str, dict[str, Process]] = {}

    async def open(self) -> None:
        opened = asyncio.Event()

        async def keep_open() -> None:
            async with self.host:
                opened.set()
                await asyncio.Future()

        self.task = asyncio.create_task(keep_open())
        await opened.wait()

    async def load(self, user: str, snapshots: dict[str, bytes]) -> None:
        programs = self.users.setdefault(user, {})
        for name, snapshot in snapshots.items():
            if name in programs:
                programs[name].cancel()
            programs[name] = self.host.spawn(Machine.restore(snapshot), name=name, group=user)

    async def send(self, user: str, name: str, text: str) -> None:
        await self.users[user][name].stdin.send(text.encode())

    async def ask(self, user: str, name: str, text: str) -> str:
        return await self.users[user][name].ask(text)

    async def save(self, user: str) -> dict[str, bytes]:
        return {name: process.snapshot() for name, process in self.users[user].items()}

    async def remove(self, user: str) -> dict[str, bytes]:
        programs = self.users.pop(user)
        for process in programs.values():
            process.cancel()
        for process in programs.values():
            await process.wait()
        return {name: process.snapshot() for name, process in programs.items()}


class Cluster:
    """Knows which worker has each user, and keeps the saves. A real service would store both on disk."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.hosts: dict[str, Actor] = {}
        self.worker_ids: dict[str, str] = {}
        self.worker_of: dict[str, str] = {}
        self.saves: dict[str, dict[str, bytes]] = {}
        self.recover()

    def spawn(self, user: str, name: str, source: str) -> None:
        snapshots = {name: Machine(source).snapshot()}
        self.saves.setdefault(user, {}).update(snapshots)
        if user in self.worker_of:
            self._load(user, self.worker_of[user], snapshots)
        else:
            self._load(user, self._emptiest(), self.saves[user])

    def send(self, user: str, name: str, text: str) -> None:
        self.hosts[self.worker_of[user]].send(user, name, text).result()

    def ask(self, user: str, name: str, text: str = "") -> str:
        return self.hosts[self.worker_of[user]].ask(user, name, text).result()

    def save(self, user: str) -> None:
        self.saves[user] = self.hosts[self.worker_of[user]].save(user).result()

    def move(self, user: str, worker: str) -> None:
        self.saves[user] = self.hosts[self.worker_of[user]].remove(user).result()
        self._load(user, worker, self.saves[user])

    def recover(self) -> list[str]:
        """Give each new worker a host, and restore and return the users of lost ones. Call it regularly."""
        # A worker that restarts may keep its address, but it gets a new ID.
        ids = self.client.run_on_scheduler(
            lambda dask_scheduler: {
                worker.address: worker.server_id for worker in dask_scheduler.workers.values()
            }
        )
        kept = {worker for worker in ids if ids[worker] == self.worker_ids.get(worker)}
        self.hosts = {worker: self.hosts[worker] if worker in kept else self._open(worker) for worker in ids}
        self.worker_of = {user: worker for user, worker in self.worker_of.items() if worker in kept}
        self.worker_ids = ids
        if not self.hosts:
            return []
        users = [user for user in self.saves if user not in self.worker_of]
        for user in users:
            self._load(user, self._emptiest(), self.saves[user])
        return users

    def _open(self, worker: str) -> Actor:
        host = self.client.submit(HostActor, actor=True, workers=[worker], pure=False).result()
        host.open().result()
        return host

    def _emptiest(self) -> str:
        return min(self.hosts, key=list(self.worker_of.values()).count)

    def _load(self, user: str, worker: str, snapshots: dict[str, bytes]) -> None:
        self.worker_of[user] = worker
        self.hosts[worker].load(user, snapshots).result()


def local_cluster(n_workers: int = 2, **options: object) -> LocalCluster:
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Without this, the scheduler still serves its health routes on every interface.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        **options,
    )


def main() -> None:
    with local_cluster() as workers, Client(workers) as client:
        cluster = Cluster(client)
        cluster.spawn("red", "total", TOTAL)
        cluster.spawn("blue", "total", TOTAL)
        cluster.send("red", "total", "10 2")  # leaves a reply untaken, and half of a number
        cluster.move("red", cluster.worker_of["blue"])
        print("after a move:", cluster.ask("red", "total", "0 "))

        cluster.save("red")
        print("not saved:", cluster.ask("red", "total", "1000 "))
        os.kill(client.run(os.getpid)[cluster.worker_of["red"]], KILL)
        while not cluster.recover():
            time.sleep(0.05)
        print("after a kill:", cluster.ask("red", "total", "12 "))


if __name__ == "__main__":
    main()
