#!/usr/bin/env python3
"""A link shortener with a slow database. It needs nothing but Python and a running Nearside.

    scripts/run &
    examples/shortener.py &
    curl -d https://redis.io/ localhost:8080/redis        # saves the link
    seq 100 | xargs -P 100 -I{} curl -s localhost:8080/redis
    curl localhost:8080/                                  # database reads: 1
"""

import argparse
import socket
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any


class Database:
    def __init__(self) -> None:
        self.links: dict[str, str] = {}
        self.reads: list[str] = []

    def find(self, name: str) -> str | None:
        self.reads.append(name)
        link = self.links.get(name)
        time.sleep(0.5)
        return link


class Redis:
    """As much of a client as this needs. Like redis-py with decode_responses, it returns str."""

    def __init__(self, port: int) -> None:
        self.stream = socket.create_connection(("127.0.0.1", port)).makefile("rwb")

    def call(self, *words: str) -> Any:
        parts = [word.encode() for word in words]
        self.stream.write(b"*%d\r\n" % len(parts))
        self.stream.writelines(b"$%d\r\n%s\r\n" % (len(part), part) for part in parts)
        self.stream.flush()
        return self.read()

    def read(self) -> Any:
        line = self.stream.readline().decode().rstrip()
        if line.startswith("-"):
            raise RuntimeError(line)
        if line.startswith("*"):
            return [self.read() for _ in range(int(line[1:]))]
        if line.startswith("$"):
            return None if line == "$-1" else self.stream.read(int(line[1:]) + 2)[:-2].decode()
        return line[1:]


def look_up(redis: Redis, database: Database, name: str) -> str | None:
    key = "link:" + name
    state, cached, token = redis.call("CACHE.FETCH", key)
    if state in ("hit", "absent", b"hit", b"absent"):  # many libraries return bytes
        return cached.decode() if isinstance(cached, bytes) else cached or None
    link = database.find(name)
    if token and link:
        redis.call("CACHE.SET", key, link, "EX", "60", "STALE", "10000", "LEASE", token)
    elif token:
        redis.call("CACHE.RELEASE", key, token, "ABSENT", "30000")
    return link


def serve(port: int, nearside: int) -> None:
    database = Database()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if self.path == "/":
                self.answer(200, f"database reads: {len(database.reads)}")
            elif link := look_up(Redis(nearside), database, self.path[1:]):
                self.answer(302, link)
            else:
                self.answer(404, "no such link")

        def do_POST(self) -> None:
            link = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode("latin-1")
            if not (link.startswith("http") and link.isascii() and link.isprintable()):
                self.answer(400, "the body must be a URL")
                return
            database.links[self.path[1:]] = link
            # This also ends the lease of any reader who has the old link in hand.
            Redis(nearside).call("CACHE.INVALIDATE", "KEY", "link:" + self.path[1:])
            self.answer(201, "saved")

        def answer(self, status: int, text: str) -> None:
            self.send_response(status)
            self.send_header("Content-Type", "text/plain")
            if status == 302:
                self.send_header("Location", text)
            self.end_headers()
            self.wfile.write(text.encode() + b"\n")

        def log_message(self, format: str, *args: Any) -> None:
            pass

    ThreadingHTTPServer.request_queue_size = 256
    server = ThreadingHTTPServer(("127.0.0.1", port), Handler)
    print(f"listening on 127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--port", type=int, default=8080)
    parser.add_argument("--nearside", type=int, default=6380, help="its port")
    options = parser.parse_args()
    serve(options.port, options.nearside)
