"""The store's file: its migrations, transactions and refusals."""

import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from monitor.core.errors import InputError, StoreError
from monitor.store.database import Store
from monitor.store.patients import Patient, ensure_patient, find_patient
from monitor.store.schema import metadata

NOW = datetime(2025, 1, 1, tzinfo=UTC)
PATIENT = Patient("P-1", ZoneInfo("Asia/Kolkata"))


def test_migrations_build_todays_tables(tmp_path):
    with Store(tmp_path / ("100% é" + "?" * (sys.platform != "win32"))).reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
        assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"


def test_failed_transaction_leaves_nothing(home):
    store = Store(home)
    with pytest.raises(KeyboardInterrupt), store.writing() as connection:
        ensure_patient(connection, PATIENT, NOW)
        raise KeyboardInterrupt
    with store.reading() as connection:
        assert find_patient(connection, "P-1") is None


def test_writers_wait_for_each_other(home):
    store = Store(home)

    def create(_):
        with store.writing() as connection:
            return ensure_patient(connection, PATIENT, NOW)

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(create, range(16))) == 1
    with store.reading() as connection:
        assert find_patient(connection, "p-1") == PATIENT


def test_two_processes_may_create_the_store_at_once(tmp_path):
    script = (
        "import sys, pathlib, alembic.command; from monitor.store.database import Store\n"
        "for line in sys.stdin: Store(pathlib.Path(line.strip())); print(flush=True)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, **pipes) as one, subprocess.Popen(command, **pipes) as two:
        for number in range(20):
            for process in (one, two):
                print(tmp_path / str(number), file=process.stdin, flush=True)
            assert one.stdout.readline() == two.stdout.readline() == "\n"


def test_newer_store_is_refused_untouched(home):
    path = Store(home).path
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")
    before = path.read_bytes()
    with pytest.raises(StoreError, match="newer version"):
        Store(home)
    assert path.read_bytes() == before


def test_other_file_is_refused_untouched(home):
    home.mkdir()
    (home / "store.sqlite").write_text("notes " * 100)
    with pytest.raises(StoreError, match=r"store\.sqlite: file is not a database"):
        Store(home)
    assert (home / "store.sqlite").read_text() == "notes " * 100


@pytest.mark.parametrize("name", ["", "Jan de Vries", "../p", "=1+1", "p" * 65, "p\n"])
def test_id_must_be_a_plain_pseudonym(home, name):
    with Store(home).reading() as connection, pytest.raises(InputError, match="pseudonym"):
        find_patient(connection, name)
