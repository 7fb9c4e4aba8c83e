"""The daemon's other processes. Each ends with its standard input, so none outlives a crash."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

log = logging.getLogger(__name__)
LOCK_FILE = "daemon.lock"  # A child can tell by it whether a daemon runs.
_GREETING = "ready: "
_WATCH_S, _STUCK_S, _LONGEST_RESTART_S = 0.5, 120.0, 30.0


class Child:
    """Runs a module that calls `attach`. What it prints goes to the log, but for greetings."""

    def __init__(self, module: str, payload: object) -> None:
        self.greeting, self._asked_s = "", time.monotonic()
        self._greeted = threading.Event()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-X", "utf8", "-m", module],
            bufsize=0,
            env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ),  # Its idle threads spin.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            # Ctrl-C is for the daemon, which ends the others once the devices are safe.
            process_group=None if sys.platform == "win32" else 0,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._relay = threading.Thread(target=self._relay_lines, daemon=True)
        self._relay.start()
        self._send(pickle.dumps(payload))

    @property
    def status(self) -> int | None:
        """Give its exit status; None while it runs."""
        return self._process.poll()

    def is_stuck(self, patience_s: float) -> bool:
        return not self._greeted.is_set() and time.monotonic() - self._asked_s > patience_s

    def await_greeting(self, patience_s: float) -> str:
        self._greeted.wait(patience_s)
        return self.greeting

    def nudge(self) -> None:
        """Ask for more work, and so for another greeting."""
        if self._greeted.is_set():
            self._asked_s = time.monotonic()
            self._greeted.clear()
        self._send(b"\n")

    def close(self) -> None:
        if self._process.stdin:
            self._process.stdin.close()
        try:
            self._process.wait(3)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._relay.join(1)

    def _send(self, data: bytes) -> None:
        with suppress(OSError, ValueError):  # `status` tells of its end.
            if self._process.stdin:
                self._process.stdin.write(data)

    def _relay_lines(self) -> None:
        if self._process.stdout:
            with self._process.stdout as lines:
                for line in (each.decode(errors="replace").rstrip() for each in lines):
                    if line.startswith(_GREETING):
                        self.greeting = line.removeprefix(_GREETING)
                        self._greeted.set()
                    else:
                        log.info("%s", line)
        self._greeted.set()


@contextmanager
def kept_running(name: str, module: str, payload: object) -> Iterator[None]:
    """Keep a child that greets at each nudge. What goes wrong in it only reaches the log."""
    ending = threading.Event()

    def run_once() -> tuple[str, bool]:
        """Say how it ended, and whether it had come to work."""
        try:
            child = Child(module, payload)
        except OSError as error:
            return f"could not start ({error.strerror})", False
        with closing(child):
            while not (
                ending.wait(_WATCH_S) or child.status is not None or child.is_stuck(_STUCK_S)
            ):
                child.nudge()
            how = "is stuck" if child.status is None else f"ended with status {child.status}"
            return how, bool(child.greeting)

    def keep() -> None:
        pause_s = 0.0
        while not ending.wait(pause_s):
            how, has_worked = run_once()
            if not ending.is_set():
                log.error("The %s %s. It is started again.", name, how)
            pause_s = _WATCH_S if has_worked else min(2 * pause_s + 1, _LONGEST_RESTART_S)

    thread = threading.Thread(target=keep, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ending.set()
        thread.join()


def attach() -> tuple[Any, threading.Event]:
    """In a child: give the payload, and an event that each nudge sets."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A service manager may signal every process.
    logging.basicConfig(stream=sys.stdout, format="%(message)s")
    logging.getLogger("monitor").setLevel(logging.INFO)
    payload, nudged = pickle.load(sys.stdin.buffer), threading.Event()
    # On Windows, a library that looks at the standard input as it loads would wait behind `listen`.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def listen() -> None:
        while os.read(pipe, 64):
            nudged.set()
        os._exit(0)  # What is not committed is done again at the next start.

    threading.Thread(target=listen, daemon=True).start()
    return payload, nudged


def greet(text: str) -> None:
    print(_GREETING + text, flush=True)
