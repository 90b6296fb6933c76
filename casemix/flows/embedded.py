"""Prefect's embedded server for one command. `server.py` starts it, in a process of its own."""

import asyncio
import os
import socket
import sys
import threading
from pathlib import Path
from typing import Any

from casemix.system.private import remove_scratch
from casemix.system.process import collector_paused


def leave_with_parent(scratch: Path) -> None:
    """Standard input closes however the parent ends, so a killed run leaves no server and no scratch."""
    # On Windows a read that waits on standard input hangs every library that looks at it while it loads.
    pipe = os.dup(0)
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)

    def watch() -> None:
        os.read(pipe, 1)
        try:
            os.chdir(scratch.parent)
            remove_scratch(scratch)
        finally:
            os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


async def _application() -> Any:
    from prefect.server.api.server import create_app
    from prefect.server.database import provide_database_interface
    from sqlalchemy.schema import CreateIndex, CreateTable

    # A throwaway database needs today's tables, not ten seconds of migrations that lead to them.
    database = provide_database_interface()
    async with (await database.engine()).begin() as connection:
        for table in database.Base.metadata.tables.values():
            await connection.execute(CreateTable(table))
            # Some indexes are declared twice, which `create_all` does not survive.
            for index in table.indexes:
                await connection.execute(CreateIndex(index, if_not_exists=True))
    return create_app(ephemeral="scheduling" not in sys.argv[2:], final=True)


async def _serve(listener: socket.socket) -> None:
    with collector_paused(lasting=True):
        import uvicorn

        app = await _application()
    await uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on")).serve([listener])


def main() -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    leave_with_parent(Path(sys.argv[1]))
    asyncio.run(_serve(listener))


if __name__ == "__main__":
    main()
