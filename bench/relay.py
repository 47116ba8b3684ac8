"""Passes a port on to another, with a delay on the way there. Usage: relay.py PORT TO_PORT MS"""

import socket
import sys
import threading
import time


def pump(source: socket.socket, sink: socket.socket, delay: float) -> None:
    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        while data := source.recv(1 << 20):
            if delay:
                time.sleep(delay)
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
    except OSError:
        sink.close()


def main() -> None:
    port, target, delay_ms = map(int, sys.argv[1:])
    with socket.create_server(("127.0.0.1", port)) as listener:
        while True:
            near = listener.accept()[0]
            far = socket.create_connection(("127.0.0.1", target))
            for way in ((near, far, delay_ms / 1000), (far, near, 0)):
                threading.Thread(target=pump, args=way, daemon=True).start()


if __name__ == "__main__":
    main()
