"""Counts database calls while a thousand clients read one key that keeps expiring."""

import argparse
import asyncio
import contextlib
import resource
import time
from pathlib import Path

import servers
from wire import Client, encode

CLIENTS, SIDECARS, TTL_MS, DATABASE_SECONDS, SECONDS = 1000, 4, "1000", 0.1, 10
WAYS: dict[str, list[str] | None] = {"`GET` and `SET` on Redis": None, "`CACHE.FETCH`": [],
                                     "`CACHE.FETCH`, with `STALE`": ["STALE", "1000"]}


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer

    async def call(self, *words: str) -> list[str]:
        """The reply's strings, with an empty one for a nil."""
        self.writer.write(encode(words))
        line = await self.line()
        if not line.startswith("*"):
            return [await self.scalar(line)]
        return [await self.scalar(await self.line()) for _ in range(int(line[1:]))]

    async def line(self) -> str:
        return (await self.reader.readline()).decode().rstrip()

    async def scalar(self, line: str) -> str:
        if not line or line.startswith("-"):
            raise SystemExit(f"unexpected reply: {line}")
        return "" if line == "$-1" else await self.line() if line.startswith("$") else line


async def read_for_a_while(port: int, options: list[str] | None, calls: list[float]) -> None:
    connection = Connection(*await asyncio.open_connection("127.0.0.1", port))
    end = time.monotonic() + SECONDS
    while time.monotonic() < end:
        if options is None:
            token, is_missing = "", await connection.call("GET", "k") == [""]
        else:
            token = (await connection.call("CACHE.FETCH", "k"))[2]
            is_missing = token != ""
        if is_missing:
            calls.append(time.monotonic())
            await asyncio.sleep(DATABASE_SECONDS)
            await connection.call("SET" if options is None else "CACHE.SET", "k", "v", "PX", TTL_MS,
                                  *([] if options is None else ["LEASE", token, *options]))
        await asyncio.sleep(0.1)
    connection.writer.close()


async def count_calls(ports: list[int], options: list[str] | None) -> list[float]:
    calls: list[float] = []
    await asyncio.gather(*(read_for_a_while(ports[i % len(ports)], options, calls)
                           for i in range(CLIENTS)))
    return calls


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench stampede", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    binary = parser.parse_args().nearside
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    print("| clients use | values computed | database calls | calls for each | reads that waited |")
    print("|---|--:|--:|--:|--:|")
    for name, options in WAYS.items():
        with servers.redis() as redis, contextlib.ExitStack() as stack:
            sidecars = [stack.enter_context(servers.nearside(binary, redis)).port
                        for _ in range(0 if options is None else SIDECARS)]
            calls = asyncio.run(count_calls(sidecars or [redis.port], options))
            # Calls for one expiry come well within half a TTL of each other.
            expiries = 1 + sum(b - a > int(TTL_MS) / 2000 for a, b in zip(calls, calls[1:]))
            waits = len(calls) + sum(Client(port).stat("lease_waits") for port in sidecars)
            print(f"| {name} | {expiries} | {len(calls):,} | {len(calls) / expiries:.1f} "
                  f"| {waits:,} |", flush=True)


if __name__ == "__main__":
    main()
