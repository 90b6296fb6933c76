"""A port on loopback that stands for a proxy or another project's server, and that nobody should call."""

import select
import socket
from contextlib import contextmanager


@contextmanager
def never_called():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        assert not select.select([listener], [], [], 0)[0], "something connected"
