"""The virtual patient behind a real LSL stream, in real time."""

import secrets
import threading
import time
from contextlib import contextmanager

from monitor.core.clock import now
from monitor.simulation.live import LivePatient
from monitor.simulation.outlet import Outlet


@contextmanager
def streaming():
    """Give the stream's name, which no other test has, and the patient."""
    patient, stream = LivePatient(time.monotonic(), now(), 0), f"test-{secrets.token_hex(4)}"
    outlet, ending = Outlet(stream, patient.labels, patient.sfreq), threading.Event()

    def amplify():
        while not ending.wait(0.02):
            samples, last_s = patient.record(time.monotonic())
            outlet.push(samples, time.monotonic() - last_s)

    thread = threading.Thread(target=amplify)
    thread.start()
    try:
        yield stream, patient
    finally:
        ending.set()
        thread.join()
