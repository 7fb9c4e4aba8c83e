import sqlite3
from contextlib import closing
from io import StringIO

import pytest

from monitor.store.files import FILE_NAME
from tests.store.frozen import thaw


@pytest.fixture
def filled(home):
    """A bench bed's P-1, and P-2 with a diary, values and forecasts. It has no raw files."""
    return thaw("0006", home)


@pytest.fixture
def sql(home):
    def execute(statement, *values, folder=home):
        with closing(sqlite3.connect(folder / FILE_NAME)) as connection, connection:
            return connection.execute(statement, values).fetchall()

    return execute


@pytest.fixture
def type_in(monkeypatch):
    return lambda text: monkeypatch.setattr("sys.stdin", StringIO(text))


@pytest.fixture
def contents():
    """Give the bytes of each file in a folder, but for locks and the log's index."""
    return lambda folder: {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and not path.name.endswith((".lock", "-shm"))
    }
