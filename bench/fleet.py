"""What a fleet of sidecars costs Redis: while idle, while reading, when a key that all of them read
is written, and when Redis restarts."""

import argparse
import contextlib
import os
import signal
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import servers
from servers import Server
from wire import Client, wait_for

KEYS = ("b", "c", "a")  # one on each primary of the Cluster
SPAN = 20
SETTLING = 45  # until idle connections are pinged at their longest interval


class Fleet:
    def __init__(self, redis: Server, sidecars: list[Server]) -> None:
        self.pids = [redis.pid, *redis.behind]
        self.nodes = [replace(redis, port=port) for port in redis.ports or [redis.port]]
        self.clients = [Client(sidecar.port) for sidecar in sidecars]
        self.clients[0].run(("SET", key, "v") for key in KEYS)

    def total(self, name: str) -> int:
        return sum(Client(node.port).stat(name, "INFO") for node in self.nodes)

    def read(self) -> None:
        for client in self.clients:
            client.exchange([("GET", key) for key in KEYS])

    def cost(self, act: Callable[[], object], interval: float) -> tuple[float, float]:
        """Redis's commands and CPU microseconds, for each sidecar and each call of `act`."""
        commands = self.total("total_commands_processed")
        cpu = sum(map(servers.cpu_seconds, self.pids))
        began, times = time.monotonic(), round(SPAN / interval)
        for done in range(1, times + 1):
            act()
            time.sleep(max(0, began + done * interval - time.monotonic()))
        cpu = sum(map(servers.cpu_seconds, self.pids)) - cpu
        commands = self.total("total_commands_processed") - commands
        return commands / times / len(self.clients), cpu * 1e6 / times / len(self.clients)

    def write_and_read(self) -> None:
        Client(self.nodes[0].port).call("SET", KEYS[0], "w")
        self.read()

    def count_lanes(self) -> int:
        return Client(self.nodes[0].port).stat("tracking_clients", "INFO")


def restart(stack: contextlib.ExitStack, fleet: Fleet) -> str:
    """Kills the first node, starts it again a second later, and watches the lanes come back."""
    process = Path(f"/proc/{fleet.pids[0]}")
    directory, port = (process / "cwd").resolve(), fleet.nodes[0].port
    command = servers.COMMANDS[fleet.pids[0]]
    os.kill(fleet.pids[0], signal.SIGKILL)
    time.sleep(1)
    stack.enter_context(servers.running([*command, "--dir", str(directory)], port))
    began, counts = time.monotonic(), [0]

    def all_are_back() -> bool:
        counts.append(fleet.count_lanes())
        time.sleep(0.05)
        return counts[-1] >= len(fleet.clients)

    wait_for(all_are_back)
    most = max(later - earlier for earlier, later in zip(counts, counts[1:]))
    return f"{time.monotonic() - began:.1f} | {most}"


def measure(binary: Path, is_cluster: bool, count: int) -> None:
    with contextlib.ExitStack() as stack:
        redis = stack.enter_context(servers.cluster() if is_cluster else servers.redis())
        fleet = Fleet(redis, [
            stack.enter_context(servers.nearside(binary, redis, core=servers.CLIENT_CORE))
            for _ in range(count)])
        nodes = len(fleet.nodes)
        fleet.read()
        time.sleep(SETTLING)
        idle = fleet.cost(lambda: None, 1)
        connections = fleet.total("connected_clients") / nodes / count
        fleet.read()
        busy = fleet.cost(fleet.read, 1)
        written = fleet.cost(fleet.write_and_read, 0.2)[1] - busy[1] * 0.2
        time.sleep(10)
        print(f"| {redis.name} | {connections:.1f} | {idle[0] / nodes:.2f} | {idle[1] / nodes:.0f} "
              f"| {busy[0] / nodes:.2f} | {busy[1] / nodes:.0f} | {written:.0f} "
              f"| {restart(stack, fleet)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench fleet", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    parser.add_argument("--sidecars", type=int, default=200)
    options = parser.parse_args()
    print("| for each sidecar and node | connections | quiet: commands/s | CPU µs/s "
          "| reading: commands/s | CPU µs/s | a write of a hot key: CPU µs "
          "| after a restart: all back, s | most in 0.1 s |\n|---|" + "--:|" * 8)
    for is_cluster in (False, True):
        measure(options.nearside, is_cluster, options.sidecars)


if __name__ == "__main__":
    main()
