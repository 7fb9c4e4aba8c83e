"""Time a backup, a check, a restore and an erasure, and the ledger's writes during a backup."""

import subprocess
import sys
import tempfile
import time
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks.history import store_past
from monitor.core.clock import Clock, now
from monitor.core.measurement import CORE_FEATURES
from monitor.core.settings.dose import Dose
from monitor.service.pipeline import load_schedule
from monitor.store.database import Store, insert
from monitor.store.ledger import StoredLedger
from monitor.store.patients import Patient
from monitor.store.schema import armings, planned_blocks, pulses
from monitor.store.series import Protocol

_DAYS, _N_PULSES, _RAW_MB = 7, 1_000_000, 300
_PATIENTS = [Patient(name, ZoneInfo("UTC"), simulated=True) for name in ("A", "B")]
_DOSE = Dose("magnetic", 40)


def _fill(store: Store) -> tuple[StoredLedger, int]:
    end, schedule = now(), load_schedule("ieeg-probe")
    values = np.random.default_rng(0).normal(0.5, 0.05, (144 * _DAYS, len(CORE_FEATURES)))
    for patient in _PATIENTS:
        store_past(store, Protocol(patient, schedule), values, end - timedelta(_DAYS), end)
    with store.writing() as connection:
        row = {"patient": "A", "operator": "", "start": end, "until": end, "settings": {}}
        plan = {"patient": "A", "time": end, "schedule": "", "outcome": "aborted"}
        block = insert(
            connection, planned_blocks, plan | {"arming": insert(connection, armings, row)}
        )
    ledger = StoredLedger(store, _PATIENTS[0], Clock())
    ledger.book(block, _DOSE, [0.0])
    with store.writing() as connection:
        names = ", ".join(column.name for column in pulses.c if column.name != "id")
        connection.exec_driver_sql(
            f"WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {_N_PULSES}) "
            f"INSERT INTO pulses ({names}) SELECT {names} FROM n, pulses WHERE id = 1"
        )
    store.empty_log()
    (raw := store.path.parent / "raw" / "A").mkdir(parents=True)
    for number in range(_RAW_MB // 30):
        (raw / f"{number}.eeg").write_bytes(np.random.default_rng(number).bytes(30_000_000))
    return ledger, block


def _start(home: Path, *words: object) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "monitor", *map(str, words), "--home", str(home)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _time(home: Path, *words: object) -> None:
    began_s = time.perf_counter()
    if _start(home, *words).wait():
        sys.exit(f"{words} failed")
    print(f"{words[0]} {words[1]}: {time.perf_counter() - began_s:.1f} s")


def _write_ms(ledger: StoredLedger, block: int) -> float:
    time.sleep(0.01)
    began_s = time.perf_counter()
    ledger.book(block, _DOSE, [0.0])
    return 1e3 * (time.perf_counter() - began_s)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        home, out = Path(folder, "home"), Path(folder, "out")
        with closing(Store(home, prompt=True)) as store:
            ledger, block = _fill(store)
            print(f"The store has {store.path.stat().st_size / 1e6:.0f} MB.")
            _time(home, "store", "backup", "--output", out)
            (backup,) = out.iterdir()
            alone, beside = [_write_ms(ledger, block) for _ in range(500)], []
            with _start(home, "store", "backup", "--raw", "--output", out) as process:
                while process.poll() is None:
                    beside.append(_write_ms(ledger, block))
            if process.returncode:
                sys.exit("The backup failed.")
        for name, times_ms in (("alone", alone), ("during a backup with --raw", beside)):
            print(
                f"{len(times_ms)} entries in the ledger, {name}: {np.median(times_ms):.1f} ms at "
                f"the median, {max(times_ms):.1f} ms at worst"
            )
        _time(home, "store", "check")
        _time(home, "store", "restore", backup)
        _time(home, "patient", "erase", "--patient", "B", "--yes")


if __name__ == "__main__":
    main()
