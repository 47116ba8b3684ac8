"""Measures the cache's memory, its longest pauses, the bloom filter, and its cost to Redis."""

import argparse
import contextlib
import os
import random
import statistics
import struct
import time
from collections.abc import Iterator
from pathlib import Path

import servers
from servers import Server, memory
from wire import Client, Command, key, wait_for

MILLION = 1_000_000
MIB = 1 << 20


def reads(first: int, count: int) -> Iterator[Command]:
    return (("GET", key(number)) for number in range(first, first + count))


def row(what: str, result: str) -> None:
    print(f"| {what} | {result} |", flush=True)


@contextlib.contextmanager
def stack(binary: Path, *settings: str) -> Iterator[tuple[Server, Server]]:
    """Nearside has a core to itself, so that its pauses are its own."""
    with servers.redis("--tracking-table-max-keys", "0", core=servers.CLIENT_CORE) as redis:
        with servers.nearside(binary, redis, *settings) as nearside:
            yield redis, nearside


def populate(redis: Server, first: int, count: int, size: int) -> None:
    value = "v" * size
    Client(redis.port).run((("SET", key(number), value) for number in range(first, first + count)),
                           depth=max(1, min(500, MIB // size)))


def a_million_entries(binary: Path, how: str) -> None:
    with stack(binary, "cache.max_memory=256MiB", "upstream.timeout=1m") as (redis, nearside):
        client, direct = Client(nearside.port), Client(redis.port)
        populate(redis, 0, MILLION, 128)
        if how == "expiring":
            direct.call("CONFIG", "SET", "active-expire-effort", "10")
            deadline = str(int(time.time()) + 30)
            direct.run(("EXPIREAT", key(number), deadline) for number in range(MILLION))
        client.call("CACHE.WARM", "*")
        entries = client.stat("entries")
        if how == "flushing":
            row(f"resident bytes for each of {entries:,} entries, the process included",
                f"{memory(nearside, 'VmRSS') / entries:.0f}")
            row("longest loop pass while growing to that",
                f"{client.stat('longest_pass_us') / 1000:.1f} ms")
            direct.call("FLUSHALL", "ASYNC")
        wait_for(lambda: client.stat("entries") == 0 and memory(nearside, "VmRSS") < 32 * MIB)
        row(f"longest loop pass while growing to {entries:,} entries and {how} them",
            f"{client.stat('longest_pass_us') / 1000:.1f} ms")


def shifting_sizes(binary: Path) -> None:
    with stack(binary) as (redis, nearside):
        client, first = Client(nearside.port), 0
        for size in (100, 4000, 300, 60_000, 1000, 500_000, 20_000):
            count = 96 * MIB // (size + 60)
            populate(redis, first, count, size)
            # Every seventh key is read twice, so that survivors lie scattered among the holes.
            depth = max(1, min(500, MIB // size))
            for start in range(first, first + count, depth):
                batch = list(reads(start, min(depth, first + count - start)))
                client.run(batch + batch[::7], depth)
            first += count
        row("peak resident memory with 64 MiB for 670 MiB of values from 100 B to 500 KB",
            f"{memory(nearside, 'VmHWM') / MIB:.0f} MiB")


def bloom(binary: Path) -> None:
    with stack(binary, "rules=[{prefix: '', bloom: true}]") as (redis, nearside):
        client = Client(nearside.port)
        populate(redis, 0, MILLION, 1)
        wait_for(lambda: client.stat("bloom_keys") > 0.97 * MILLION
                 and client.stat("bloom_bytes") < 2 * MILLION)
        time.sleep(10)  # for the last rebuild
        client.run(reads(MILLION, MILLION))
        row("reads of distinct absent keys that stay local, among a million keys",
            f"{client.stat('bloom_hits') / MILLION:.1%}")
        row("bloom filter bytes for each key", f"{client.stat('bloom_bytes') / MILLION:.2f}")


def redis_work(binary: Path) -> None:
    """Redis's CPU behind Nearside, over its CPU behind a Nearside that only forwards."""
    choose = random.Random(1)

    def rewritten(turn: int) -> Iterator[Command]:
        for _ in range(200_000):
            name = key(turn % 2 * 10_000 + choose.randrange(10_000))
            yield ("GET", name) if choose.random() < 0.5 else ("SET", name, "v" * 128)

    def read_once(turn: int) -> Iterator[Command]:
        return reads(turn * 100_000, 100_000)

    for name, workload in (("keys read once", read_once),
                           ("keys rewritten as often as read", rewritten)):
        with (stack(binary) as (redis, nearside),
              servers.nearside(binary, redis, "rules=[{prefix: '', cache: false}]") as plain):
            populate(redis, 0, 12 * 100_000, 128)
            ratios = []
            for turn in range(6):
                used = []
                for half, server in enumerate((nearside, plain)):
                    before = servers.cpu_seconds(redis.pid)
                    Client(server.port).run(workload(2 * turn + half), depth=32)
                    used.append(servers.cpu_seconds(redis.pid) - before)
                ratios.append(used[0] / used[1])
            row(f"Redis's CPU against plain forwarding, for {name}",
                f"{statistics.median(ratios[1:]):.2f} times")


def tracking(binary: Path) -> None:
    """Redis's memory for each key that sidecars have cached."""
    keys = 200_000
    with servers.redis(core=servers.CLIENT_CORE) as redis, contextlib.ExitStack() as sidecars:
        populate(redis, 0, keys, 8)
        direct = Client(redis.port)
        before = direct.stat("used_memory", "INFO")
        for count in range(1, 11):
            nearside = sidecars.enter_context(servers.nearside(binary, redis))
            Client(nearside.port).call("CACHE.WARM", "*")
            if count in (1, 2, 10):
                row(f"Redis's bytes for each key cached by {count} of its sidecars",
                    f"{(direct.stat('used_memory', 'INFO') - before) / keys:.0f}")


def replay(binary: Path, numbers: list[int], entries: int) -> dict[str, str]:
    """Returns CACHE.STATS after the last read."""
    with stack(binary, f"cache.max_entries={entries}") as (redis, nearside):
        Client(redis.port).run(("SET", key(number), "v") for number in set(numbers))
        client = Client(nearside.port)
        client.run((("GET", key(number)) for number in numbers), depth=1)
        return dict(line.split(":", 1) for line in client.call("CACHE.STATS").split()
                    if ":" in line)


def trace(binary: Path, path: Path, entries: int) -> None:
    """The hit ratio at one size, and how well Nearside foretells it for three others."""
    data = path.read_bytes()[:4 * 120_000]
    numbers = [number for (number,) in struct.iter_unpack(">I", data)]
    stats = replay(binary, numbers, entries)
    row(f"hit ratio through the socket, {path.name}, {entries:,} entries",
        f"{int(stats['hits']) / len(numbers):.1%}")
    for name, size in (("half", entries // 2), ("2x", 2 * entries), ("4x", 4 * entries)):
        real = int(replay(binary, numbers, size)["hits"]) / len(numbers)
        row(f"with {size:,} entries: estimated, and real",
            f"{float(stats[f'hit_rate_at_{name}_memory']):.1%}, {real:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench cache", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    parser.add_argument("--trace", nargs=2, metavar=("FILE", "ENTRIES"),
                        help="only replay up to 120,000 big-endian 32-bit keys")
    options = parser.parse_args()
    os.sched_setaffinity(0, {servers.CLIENT_CORE})
    print("| what | result |\n|---|--:|")
    if options.trace:
        trace(options.nearside, Path(options.trace[0]), int(options.trace[1]))
        return
    for how in ("flushing", "expiring"):
        a_million_entries(options.nearside, how)
    shifting_sizes(options.nearside)
    bloom(options.nearside)
    redis_work(options.nearside)
    tracking(options.nearside)


if __name__ == "__main__":
    main()
