"""How commands reach the running daemon: a Unix socket or a named pipe, and never the network.

The daemon writes its address and a fresh key to a file that only the home folder's owner can read.
"""

import hmac
import json
import os
import secrets
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Client, Listener
from pathlib import Path
from typing import Any

from monitor.core.errors import DaemonError, InputError

Message = dict[str, Any]
# Takes a request, and a function that tells whether its sender has given up.
Handler = Callable[[Message, Callable[[], bool]], Message]
# The tasks that an `arm` request may name. They are also the schedules' names of their blocks.
THRESHOLD_SEARCH, LATENCY_TEST = "threshold-search", "latency"
DISARM_S = 20.0  # How long to wait for the answer to `disarm`.
_FILE_NAME = "daemon.json"
_MAX_BYTES = 1 << 20
_MAX_SOCKET_PATH = 100


class NotRunningError(DaemonError):
    """No daemon serves this home folder."""


class CrashedError(NotRunningError):
    """The last daemon did not end in order."""


def require_owner(home: Path, doing: str) -> None:
    if sys.platform != "win32" and home.exists() and home.stat().st_uid != os.geteuid():
        raise InputError(f"Only the owner of {home} can {doing}. Do it as that user.")


def check_operator(name: str) -> str:
    if not (name := name.strip()) or len(name) > 80 or not name.isprintable():
        raise InputError("--operator must be a name of up to 80 characters, on one line.")
    return name


def ask(home: Path, request: Message, patience_s: float = 10.0) -> Message:
    try:
        daemon = json.loads((home / _FILE_NAME).read_bytes())
        try:
            connection = Client(daemon["address"])
        except (FileNotFoundError, ConnectionError):
            raise CrashedError(
                f"The daemon in {home} has died, and may have left a stimulator live. Switch that "
                "off, or start `excitability run`, which disarms it."
            ) from None
    except PermissionError:
        raise InputError(
            f"Only the owner of {home} can reach its daemon. Do it as that user."
        ) from None
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise NotRunningError(
            f"No daemon runs in {home}. Start it with `excitability run`."
        ) from None
    with connection, suppress(EOFError, OSError):
        connection.send_bytes(json.dumps(request | {"key": daemon["key"]}).encode())
        if connection.poll(patience_s):
            answer: Message = json.loads(connection.recv_bytes())
            if "error" in answer:
                raise (InputError if answer["refused"] else DaemonError)(answer["error"])
            return answer
    raise DaemonError(
        f"The daemon (process {daemon['pid']}) does not answer, so its state is unknown. To be "
        "sure that it gives no pulse, switch the stimulator off."
    )


@contextmanager
def serving(home: Path, handler: Handler) -> Iterator[Callable[[], bool]]:
    """Answer requests. Give a function that tells whether commands can still get through."""
    key, file, closing = secrets.token_hex(32), home / _FILE_NAME, threading.Event()
    with ExitStack() as stack:
        address = _address(home, stack)
        listener = stack.enter_context(Listener(address, backlog=128))
        thread = threading.Thread(
            target=_accept, args=(listener, key, handler, closing), daemon=True
        )
        thread.start()
        stack.callback(_wake, address, closing, thread)
        with tempfile.NamedTemporaryFile("w", dir=home, delete=False) as draft:  # Owner only.
            json.dump({"pid": os.getpid(), "address": address, "key": key}, draft)
        Path(draft.name).replace(file)
        stack.callback(file.unlink, missing_ok=True)
        paths = [file] if sys.platform == "win32" else [file, Path(address)]
        yield lambda: thread.is_alive() and all(path.exists() for path in paths)


def _address(home: Path, stack: ExitStack) -> str:
    if sys.platform == "win32":
        return rf"\\.\pipe\excitability-{secrets.token_hex(16)}"
    path = home.absolute() / "daemon.sock"
    if len(bytes(path)) > _MAX_SOCKET_PATH:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
    path.unlink(missing_ok=True)
    return str(path)


def _wake(address: str, closing: threading.Event, thread: threading.Thread) -> None:
    closing.set()
    with suppress(OSError):
        Client(address).close()
        thread.join(2)


def _accept(listener: Listener, key: str, handler: Handler, closing: threading.Event) -> None:
    # A thread for each, so that a slow `arm` never holds up a `disarm`.
    while not closing.is_set():
        threading.Thread(
            target=_answer, args=(listener.accept(), key, handler), daemon=True
        ).start()


def _answer(connection: Any, key: str, handler: Handler) -> None:
    def has_left() -> bool:
        try:
            return bool(connection.poll(0))  # A sender says one thing only, so this is its end.
        except OSError:
            return True

    with connection, suppress(EOFError, OSError):
        if not connection.poll(10):
            return
        try:
            request = json.loads(connection.recv_bytes(_MAX_BYTES))
            if not hmac.compare_digest(request["key"], key):
                raise InputError("The daemon was restarted meanwhile. Try again.")
            answer = handler(request, has_left)
        except (InputError, DaemonError) as error:
            answer = {"error": str(error), "refused": isinstance(error, InputError)}
        except (ValueError, TypeError, KeyError) as error:
            answer = {"error": f"The daemon cannot read that request ({error!r}).", "refused": True}
        connection.send_bytes(json.dumps(answer).encode())
