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

from casemix.errors import InputError
from casemix.flows import NO_ANALYTICS

STARTUP_SECONDS = 300


@contextmanager
def prefect_server(meanwhile: Callable[[], None] = lambda: None, scheduling: bool = False) -> Iterator[bool]:
    """Enter before importing Prefect. Gives whether the server is the embedded one.

    `meanwhile` runs while that starts, and `scheduling` makes it keep schedules.
    """
    with ExitStack() as stack:
        embedded = None if os.environ.get("PREFECT_API_URL") else stack.enter_context(_embedded(scheduling))
        from prefect import settings

        _quieten()
        meanwhile()
        # A profile may name a server too, which is known only once Prefect is imported.
        configured = settings.PREFECT_API_URL.value()
        if embedded is None or configured:
            _require_configured(configured)
        else:
            url, password = embedded()
            updates = {settings.PREFECT_API_URL: url, settings.PREFECT_API_AUTH_STRING: password}
            stack.enter_context(settings.temporary_settings(updates))
        try:
            yield not configured
        finally:
            _drain()


@contextmanager
def _embedded(scheduling: bool) -> Iterator[Callable[[], tuple[str, str]]]:
    """Start the server, and give a function that waits for its address and password."""
    with tempfile.TemporaryDirectory(prefix="casemix-prefect-", ignore_cleanup_errors=True) as home:
        password, log = f"casemix:{secrets.token_hex(16)}", Path(home, "server.log")
        # Its own database: other runs, and the user's own Prefect, cannot lock it or be harmed.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")}
        environment |= NO_ANALYTICS | {
            "PREFECT_HOME": home,
            "PREFECT_SERVER_API_AUTH_STRING": password,
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{Path(home, 'prefect.db')}",
            "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
            "PREFECT_SERVER_UI_ENABLED": "false",
        }
        command = [sys.executable, "-P", "-m", "casemix.flows.embedded", home, *(["scheduling"] * scheduling)]
        with (
            log.open("wb") as errors,
            subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=environment,
                # Ctrl-C must not reach it before the run has reported that it stopped.
                start_new_session=True,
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
                    raise RuntimeError(
                        f"Prefect's embedded server did not start:\n{log.read_text()}"
                    ) from None
                return url, password

            # A proxy cannot reach this machine's loopback.
            bypass = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
            os.environ["no_proxy"] = ",".join(filter(None, [bypass, "127.0.0.1"]))
            try:
                yield wait
            finally:
                process.kill()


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
