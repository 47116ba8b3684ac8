"""Measures write-behind, the disk tier, and the hit rate after a restart."""

import argparse
import csv
import random
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import servers
from cache import populate, reads
from servers import Server
from wire import Client, key, wait_for


def writes(binary: Path, far: Server, directory: str) -> None:
    print("| durability | one client: median, ms | 50 clients: writes/s | median, ms | p99, ms |")
    print("|---|--:|--:|--:|--:|")
    for level in ("immediate", "deferred", "eventual"):
        with servers.nearside(binary, far, f"write_behind.directory={directory}/{level}",
                              f"rules=[{{prefix: '', durability: {level}}}]") as nearside:
            one, many = (next(csv.DictReader(subprocess.run(
                f"redis-benchmark -p {nearside.port} --csv -t set -d 128 -r 10000 {load}".split(),
                check=True, capture_output=True, text=True).stdout.splitlines()))
                for load in ("-c 1 -n 2000", "-c 50 -n 60000"))
        print(f"| {level} | {one['p50_latency_ms']} | {float(many['rps']):,.0f} "
              f"| {many['p50_latency_ms']} | {many['p99_latency_ms']} |", flush=True)


def median_read_us(binary: Path, upstream: Server, *settings: str) -> float:
    """Of keys that memory has had, and no longer has."""
    with servers.nearside(binary, upstream, "cache.max_entries=100", "cache.policy=lru",
                          *settings) as nearside:
        client = Client(nearside.port)
        client.run(reads(0, 2200), depth=50)
        times = []
        for command in reads(0, 2000):
            began = time.perf_counter()
            client.socket.sendall(" ".join(command).encode() + b"\r\n")
            client.socket.recv(4096)
            times.append(time.perf_counter() - began)
        return 1e6 * statistics.median(times)


def hit_rate(client: Client, choose: random.Random, count: int) -> float:
    before = client.stat("hits")
    client.run((("GET", key(int(100_000 ** choose.random()))) for _ in range(count)), depth=50)
    return (client.stat("hits") - before) / count


def restart(binary: Path, redis: Server, directory: str) -> None:
    choose = random.Random(1)
    settings = ("cache.max_entries=10000", f"snapshot.file={directory}/snapshot")
    with servers.nearside(binary, redis, *settings) as nearside:
        client = Client(nearside.port)
        cold, _, before = (hit_rate(client, choose, count) for count in (5000, 300_000, 5000))
        saved = int(client.call("CACHE.SNAPSHOT")[1:])
    with servers.nearside(binary, redis, *settings) as nearside:
        client = Client(nearside.port)
        wait_for(lambda: client.stat("entries") >= saved)
        print(f"| hit rate over 5,000 reads: cold, warm, and after a restart | {cold:.0%}, "
              f"{before:.0%}, {hit_rate(client, choose, 5000):.0%} |")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench storage", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    binary = parser.parse_args().nearside
    with (servers.redis() as redis, servers.far_away(binary, redis) as far,
          tempfile.TemporaryDirectory(dir=binary.resolve().parent) as directory):
        writes(binary, far, directory)
        populate(redis, 0, 100_000, 128)
        print("\n| what | result |\n|---|--:|")
        for name, micros in (
                ("the disk tier", median_read_us(binary, far, f"disk.directory={directory}")),
                ("Redis on loopback", median_read_us(binary, redis)),
                ("Redis 1 ms away", median_read_us(binary, far))):
            print(f"| median read from {name} | {micros:.0f} µs |")
        restart(binary, redis, directory)


if __name__ == "__main__":
    main()
