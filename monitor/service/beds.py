"""All that the network may ask of the daemon: how its beds are, and that they stop."""

import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from monitor.core.errors import DaemonError, InputError
from monitor.core.text import listing
from monitor.service.daemon import control

DaemonState = Literal["running", "stopped", "crashed", "silent"]
_FRESH_S = 1.0  # However many pages are open, the daemon is asked no more often.
_STATUS_S = 2.0


@dataclass(frozen=True)
class Beds:
    """If the daemon has crashed or is silent, nothing is known of any stimulator."""

    daemon: DaemonState
    by_patient: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def is_known(self) -> bool:
        return self.daemon in ("running", "stopped")


class UnconfirmedError(Exception):
    """A stop that the daemon, or a stimulator, has not confirmed."""


class Remote:
    def __init__(self, home: Path) -> None:
        self._home, self._lock = home, threading.Lock()
        self._last: tuple[float, Beds] | None = None
        self._stopped_s = -_FRESH_S

    def beds(self) -> Beds:
        with self._lock:
            asked_s = time.monotonic()
            if self._last is None or not self._stopped_s < self._last[0] > asked_s - _FRESH_S:
                beds = self._status()
                # An answer is as old as its question, but a silence must not be waited out twice.
                self._last = time.monotonic() if beds.daemon == "silent" else asked_s, beds
            return self._last[1]

    def disarm(self, patient: str | None, operator: str) -> list[dict[str, Any]]:
        """Stop one bed or all, and give them once each stimulator has said that it is safe."""
        request = {"command": "disarm", "patient": patient, "operator": operator}
        try:
            beds: list[dict[str, Any]] = control.ask(self._home, request, control.DISARM_S)["beds"]
        except (control.CrashedError, InputError) as error:
            raise UnconfirmedError(str(error)) from None
        except control.NotRunningError:
            raise UnconfirmedError(
                f"No daemon runs in {self._home}, so there was none to stop. If a stimulator is "
                "giving pulses, switch it off."
            ) from None
        except (DaemonError, OSError):
            raise UnconfirmedError(
                "The daemon does not answer, so its state is unknown. Switch the stimulator off."
            ) from None
        finally:
            self._stopped_s = time.monotonic()
        if unsafe := [bed["patient"] for bed in beds if not bed["device_is_safe"]]:
            raise UnconfirmedError(
                f"The daemon sends no more pulses, but the stimulator of {listing(unsafe)} has "
                "not confirmed that it is safe. Switch it off."
            )
        return beds

    def _status(self) -> Beds:
        try:
            beds = control.ask(self._home, {"command": "status"}, _STATUS_S)["beds"]
        except control.CrashedError:
            return Beds("crashed")
        except control.NotRunningError:
            return Beds("stopped")
        except (DaemonError, InputError, OSError):
            return Beds("silent")
        return Beds("running", {bed["patient"]: bed for bed in beds})
