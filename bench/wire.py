"""A small pipelining Redis client. It decodes only the few replies that are asked for."""

import socket
import time
from collections.abc import Callable, Iterable
from itertools import islice

Command = tuple[str, ...]
END = b"$7\r\nthe-end\r\n"


def key(number: int) -> str:
    return f"key:{number:012}"


def encode(command: Command) -> bytes:
    words = "".join(f"${len(word)}\r\n{word}\r\n" for word in command)
    return f"*{len(command)}\r\n{words}".encode()


class Client:
    def __init__(self, port: int, ends_with: str = "ECHO") -> None:
        """A batch ends with a command whose reply is known. twemproxy has no ECHO."""
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.last = (ends_with, "the-end")
        if ends_with == "GET":
            self.call("SET", "the-end", "the-end")

    def call(self, *command: str) -> str:
        return self.exchange([command]).decode()

    def run(self, commands: Iterable[Command], depth: int = 500) -> None:
        remaining = iter(commands)
        while batch := list(islice(remaining, depth)):
            self.exchange(batch)

    def exchange(self, batch: list[Command]) -> bytes:
        self.socket.sendall(b"".join(map(encode, [*batch, self.last])))
        replies = bytearray()
        while not replies.endswith(END):
            chunk = self.socket.recv(1 << 20)
            if not chunk:
                raise SystemExit("the server closed the connection")
            replies += chunk
        if replies.startswith(b"-"):
            raise SystemExit(replies.decode().splitlines()[0])
        return bytes(replies[:-len(END)])

    def stat(self, name: str, command: str = "CACHE.STATS") -> int:
        lines = self.call(command).split()
        return next(int(line.split(":")[1]) for line in lines if line.startswith(name + ":"))


def wait_for(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit("timed out")
        time.sleep(0.05)
