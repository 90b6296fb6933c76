"""Prefect's embedded server for one command. `server.py` starts it, in a process of its own."""

import asyncio
import os
import shutil
import socket
import sys
import threading


def _leave_with_parent() -> None:
    # The pipe closes however the parent ends, so a killed run leaves no server behind.
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
    os._exit(0)


async def _serve(listener: socket.socket) -> None:
    import uvicorn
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
    app = create_app(ephemeral="scheduling" not in sys.argv[2:], final=True)
    await uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on")).serve([listener])


def main() -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    asyncio.run(_serve(listener))


if __name__ == "__main__":
    main()
