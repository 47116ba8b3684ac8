"""Measures a skewed workload with Redis 1 ms away, and what locks cost on a Cluster."""

import argparse
import contextlib
import itertools
import statistics
import subprocess
from pathlib import Path

import servers
from servers import Server
from wire import Client, key

KEYS = 1_000_000
RATE = 10_000
SEEDS = itertools.count()


def load(binary: Path, server: Server, requests: int, rate: int, lock_every: int) -> list[float]:
    """What bench/zipf.cpp prints."""
    command = [str(binary.with_name("nearside_zipf")),
               *map(str, (server.port, KEYS, requests, rate, lock_every, next(SEEDS)))]
    output = subprocess.run(servers.pinned(servers.CLIENT_CORE, command), check=True,
                            stdout=subprocess.PIPE, text=True, timeout=600).stdout
    return [float(word) for word in output.split()]


def fill(binary: Path, upstream: Server) -> None:
    with servers.nearside(binary, upstream) as router:
        Client(router.port).run(("SET", key(number), "v" * 128) for number in range(KEYS))


def cpu_seconds(server: Server, redis: Server) -> tuple[float, float]:
    """Redis's, and that of the Nearside before it, if there is one."""
    return (sum(map(servers.cpu_seconds, [redis.pid, *redis.behind])),
            0 if server.pid == redis.pid else servers.cpu_seconds(server.pid))


def compare(binary: Path, contenders: dict[str, tuple[Server, Server]], rate: int,
            lock_every: int, rounds: int) -> None:
    """Each contender is the server that clients talk to, and the Redis that does the work."""
    requests = 30_000
    results: dict[str, list[list[float]]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, (server, redis) in contenders.items():
            before = cpu_seconds(server, redis)
            figures = load(binary, server, requests, rate, lock_every)
            results[name].append(figures + [1e6 * (now - then) / requests for now, then
                                            in zip(cpu_seconds(server, redis), before)])
    for name, its in results.items():
        per_second, p50, p99, mean, lock, cpu, own = map(statistics.median, zip(*its))
        print(f"| {name} | {f'{rate:,} a second' if rate else 'flat out'} | {per_second:,.0f} "
              f"| {p50:,.0f} | {mean:,.0f} | {p99:,.0f} | {f'{lock:,.0f}' if lock else ''} "
              f"| {cpu:.1f} | {f'{own:.1f}' if own else ''} |", flush=True)


def one_server(binary: Path, rounds: int) -> None:
    with contextlib.ExitStack() as stack:
        use = stack.enter_context
        direct, behind = use(servers.redis()), use(servers.redis())
        nearside = use(servers.nearside(binary, use(servers.far_away(binary, behind))))
        for redis in (direct, behind):
            fill(binary, redis)
        load(binary, nearside, 1_500_000, 0, 0)
        contenders = {"Redis": (use(servers.far_away(binary, direct)), direct),
                      "Nearside": (nearside, behind)}
        for rate in (RATE, 0):
            compare(binary, contenders, rate, 0, rounds)


def with_locks(binary: Path, rounds: int) -> None:
    with contextlib.ExitStack() as stack:
        use = stack.enter_context
        contenders = {}
        for level in ("bounded", "causal"):
            cluster = use(servers.cluster())
            fill(binary, cluster)
            nearside = use(servers.nearside(binary, use(servers.far_away(binary, cluster)),
                                            f"rules=[{{prefix: '', consistency: {level}}}]"))
            load(binary, nearside, 1_000_000, 0, 0)
            contenders[f"Cluster with locks, `{level}`"] = (nearside, cluster)
        for rate in (RATE, 0):
            compare(binary, contenders, rate, 20, rounds)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench distance", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", choices=["server", "locks"])
    options = parser.parse_args()
    print("| through | load | requests/s | median µs | mean µs | p99 µs | a lock's median µs "
          "| Redis's CPU µs | Nearside's |\n|---|---|--:|--:|--:|--:|--:|--:|--:|")
    if options.only != "locks":
        one_server(options.nearside, options.rounds)
    if options.only != "server":
        with_locks(options.nearside, options.rounds)


if __name__ == "__main__":
    main()
