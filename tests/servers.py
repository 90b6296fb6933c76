"""A PostgreSQL server of the tests' own, on loopback, with a password."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

PASSWORD = "pa$$:w0rd/@s3cret"
# PostgreSQL refuses to run as root.
ACCOUNT = {"user": "postgres"} if getattr(os, "geteuid", lambda: 1)() == 0 else {}


def programs():
    """The folder of the server's programs, which Debian keeps off the path."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    return next((Path(each).resolve().parent for each in found if each), None)


@dataclass(frozen=True)
class Postgres:
    folder: Path
    port: int

    def address(self, password=PASSWORD):
        return f"postgresql://analyst:{quote(password, safe='')}@127.0.0.1:{self.port}/postgres"

    def odbc(self, password=PASSWORD):
        place = f"Server=127.0.0.1;Port={self.port};Database=postgres"
        return f"Driver={{PostgreSQL Unicode}};{place};Uid=analyst;Pwd={{{password}}};UseDeclareFetch=1"

    def sql(self, statements, rows=None):
        line = [programs() / "psql", "-XqAt", "-v", "ON_ERROR_STOP=1", "-c", statements, self.address()]
        return subprocess.run(line, input=rows, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout

    def call(self, program, *arguments):
        line = [programs() / program, "-D", self.folder / "data", *arguments]
        subprocess.run(line, check=True, cwd=self.folder, stdout=subprocess.DEVNULL, **ACCOUNT)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k '' -F -c TimeZone=UTC"
        self.call("pg_ctl", "-w", "-o", options, "-l", self.folder / "log", "start")

    def kill(self):
        self.call("pg_ctl", "-w", "-m", "immediate", "stop")


@contextmanager
def postgres():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "password").write_text(PASSWORD, encoding="utf-8")
        for path in (folder, folder / "password") if ACCOUNT else ():
            shutil.chown(path, **ACCOUNT)
        with socket.create_server(("127.0.0.1", 0)) as free:
            server = Postgres(folder, free.getsockname()[1])
        login = ["-U", "analyst", "-A", "scram-sha-256", "--pwfile", folder / "password"]
        server.call("initdb", "--no-sync", "--no-locale", "-E", "UTF8", *login)
        server.start()
        try:
            yield server
        finally:
            server.kill()
