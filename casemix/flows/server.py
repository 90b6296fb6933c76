"""Give a command a Prefect server: the configured one, or a private one that lasts as long as it does."""

import logging
import os
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from casemix.common.errors import InputError
from casemix.flows import NO_ANALYTICS
from casemix.flows.isolation import away_from_other_projects, proxy_for, route_to
from casemix.system import windows
from casemix.system.private import remove, scratch
from casemix.system.process import collector_paused, variables

STARTUP_SECONDS = 300


@contextmanager
def prefect_server(meanwhile: Callable[[], None] = lambda: None, scheduling: bool = False) -> Iterator[bool]:
    """Enter before importing Prefect. Gives whether the server is the embedded one.

    `meanwhile` runs while that starts, and `scheduling` makes it keep schedules.
    """
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix="prefect-", dir=scratch.folder()))
        stack.callback(remove, folder)
        stack.enter_context(away_from_other_projects(folder))
        embedded = None
        if not os.environ.get("PREFECT_API_URL"):
            embedded = stack.enter_context(_embedded(folder / "server", scheduling))
        with collector_paused(lasting=True):
            from prefect import settings

            _quieten()
            meanwhile()
        # A profile may name a server too, which is known only once Prefect is imported.
        configured = settings.PREFECT_API_URL.value()
        if embedded is None or configured:
            stack.enter_context(variables(route_to(configured)))
            _require_configured(configured)
        else:
            stack.enter_context(variables(route_to("http://127.0.0.1")))
            url, password = embedded()
            updates = {settings.PREFECT_API_URL: url, settings.PREFECT_API_AUTH_STRING: password}
            stack.enter_context(settings.temporary_settings(updates))
        try:
            yield not configured
        finally:
            _drain()


@contextmanager
def _embedded(home: Path, scheduling: bool) -> Iterator[Callable[[], tuple[str, str]]]:
    """Start the server, and give a function that waits for its address and password."""
    home.mkdir()
    password, log = f"casemix:{secrets.token_hex(16)}", home / "server.log"
    # Its own database: other runs, and the user's own Prefect, cannot lock it or be harmed.
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")}
    environment = {
        **inherited,
        **route_to("http://127.0.0.1"),
        **NO_ANALYTICS,
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_API_AUTH_STRING": password,
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{home / 'prefect.db'}",
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_UI_ENABLED": "false",
        # Nobody can look at this server, so it need keep no history, and it has no automations or blocks.
        "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
        "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_ENABLED": "false",
        "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    }
    arguments = [str(scratch.folder()), *(["scheduling"] if scheduling else [])]
    with (
        log.open("wb") as errors,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "casemix.flows.embedded", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            cwd=home,
            env={name: value for name, value in environment.items() if value is not None},
            **_out_of_reach_of_ctrl_c(),
        ) as process,
    ):

        def wait() -> tuple[str, str]:
            import httpx

            assert process.stdout is not None
            try:
                url = f"http://127.0.0.1:{int(process.stdout.readline())}/api"
                # The socket already listens, so this waits for the server rather than failing.
                httpx.get(f"{url}/health", timeout=STARTUP_SECONDS, trust_env=False).raise_for_status()
            except (ValueError, httpx.HTTPError):
                said = log.read_text(encoding="utf-8", errors="replace")
                raise RuntimeError(f"Prefect's embedded server did not start:\n{said}") from None
            return url, password

        try:
            yield wait
        finally:
            process.kill()


def _out_of_reach_of_ctrl_c() -> dict[str, Any]:
    """The server must outlive Ctrl-C, until the run has reported that it stopped."""
    if windows.ACTIVE:
        return {"creationflags": windows.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def describe_server() -> str:
    """Reach the server as a run would, and say which it is."""
    with prefect_server() as embedded:
        from prefect import settings

        url = settings.PREFECT_API_URL.value()
        if embedded:
            _require_configured(url)
            return "A private server starts on loopback, and answers with no proxy."
        return f"The server at {url} answers, {'through a' if proxy_for(url) else 'with no'} proxy."


def _require_configured(url: str) -> None:
    from prefect.client.orchestration import get_client

    try:
        with get_client(sync_client=True) as client:
            # Unlike a greeting, this needs the password if there is one.
            client.read_flow_runs(limit=1)
    except Exception as error:
        raise InputError(
            f"Cannot use the Prefect server at {url} ({(str(error) or repr(error)).splitlines()[0]}). "
            "Start it, check PREFECT_API_AUTH_STRING, or unset PREFECT_API_URL to use the embedded one."
        ) from None


def _quieten() -> None:
    """Keep Prefect's messages off the console. They still reach the server."""
    import prefect.main  # noqa: F401  (sets up the handlers)

    for logger in [logging.getLogger(), *logging.getLogger().manager.loggerDict.values()]:
        for handler in getattr(logger, "handlers", ()):
            if isinstance(handler, logging.StreamHandler):
                handler.setLevel(logging.CRITICAL + 1)


def _drain() -> None:
    """Deliver queued logs and events while there is still a server to take them."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=10)
    EventsWorker.drain_all(timeout=10)
