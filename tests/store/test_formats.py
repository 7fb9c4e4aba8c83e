"""Stores of other versions: older ones open whole, after a backup; newer ones are left alone."""

import shutil
import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config

from monitor.core.errors import StoreError
from monitor.store.care import backups
from monitor.store.database import Store
from monitor.store.files import FILE_NAME, MIGRATIONS, revisions
from tests.store.frozen import FOLDER, read_out, recorded, thaw

FROZEN = sorted(path.name[:4] for path in FOLDER.glob("*.sql.gz"))
REVISION = "SELECT version_num FROM alembic_version"
TABLES = "SELECT name FROM sqlite_master WHERE type = 'table'"


def is_within(few, many):
    left = iter(many)
    return all(each in left for each in few)


def flat(curves):
    return [point for curve in curves for axis in curve for point in axis]


def test_todays_format_is_frozen():
    assert revisions()[-1] in FROZEN, "Run `python -m tests.store.frozen`, and commit its files."


@pytest.mark.parametrize("revision", FROZEN)
def test_a_frozen_store_opens_whole(revision, home, tmp_path, sql, run):
    thaw(revision, home)
    assert all(sql(f"SELECT 1 FROM {name}") for (name,) in sql(TABLES))
    found = read_out(home, tmp_path)
    assert run("store check --json", status=1).json["damage"] == []  # Its raw files are not kept.
    assert found.keys() == recorded(revision).keys()
    for patient, then in recorded(revision).items():
        for name, (header, *rows) in then["exports"].items():
            today, *todays_rows = found[patient]["exports"][name]
            places = [today.index(column) for column in header]  # Columns may be added.
            assert [[row[place] for place in places] for row in todays_rows] == rows, name
        assert is_within(then["report"], found[patient]["report"])
        assert flat(found[patient]["figure"]) == pytest.approx(flat(then["figure"]))


def older_store(home, revision):
    """Let the real migrations build that format, and fill it with what it had room for."""
    whole = thaw("0006", home.with_name("whole")) / FILE_NAME
    home.mkdir()
    config = Config()
    config.set_main_option("script_location", str(MIGRATIONS))
    with sa.create_engine(f"sqlite:///{home / FILE_NAME}", poolclass=sa.NullPool).begin() as built:
        config.attributes["connection"] = built
        command.upgrade(config, revision)
    with closing(sqlite3.connect(home / FILE_NAME, isolation_level=None)) as connection:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("ATTACH ? AS whole", [str(whole)])
        for name in {row[0] for row in connection.execute(TABLES)} - {"alembic_version"}:
            columns = ", ".join(
                f'"{c[1]}"' for c in connection.execute(f"PRAGMA table_info({name})")
            )
            if name != "sqlite_sequence":
                connection.execute(f"INSERT INTO {name} SELECT {columns} FROM whole.{name}")
    return dump(home)


def dump(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as connection:
        return list(connection.iterdump())


@pytest.mark.parametrize("revision", ["0001", "0005"])
def test_an_upgrade_backs_up_first(revision, home, run, sql, caplog):
    before = older_store(home, revision)
    features = run("export features --patient P-2").rows
    header, *rows = recorded("0006")["P-2"]["exports"]["features"]
    assert [[row[column] for column in header] for row in features] == rows
    (copy,) = (home / "backups").iterdir()
    assert (sql(REVISION), dump(copy)) == ([(revisions()[-1],)], before)
    assert str(copy) in caplog.text
    run("store check", copy)
    run("store restore --yes", copy)
    assert run("export features --patient P-2").rows == features
    assert dump(copy) == before


def test_without_a_backup_there_is_no_upgrade(home, run):
    before = older_store(home, "0005")
    (home / backups.OWN_FOLDER).write_text("in the way")
    assert "the backup before that failed" in run("patient list", status=1).err
    assert dump(home) == before


def test_a_new_or_current_store_is_not_backed_up(home):
    Store(home), Store(home)
    assert [path.name for path in home.iterdir()] == [FILE_NAME]


@pytest.mark.parametrize("crashed", [False, True])
def test_a_newer_store_is_refused_byte_for_byte(crashed, home, tmp_path, run, contents):
    newer = thaw("0006", tmp_path / "newer")
    with closing(sqlite3.connect(newer / FILE_NAME, isolation_level=None)) as connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")
        if crashed:  # The change is then only in the log.
            shutil.copytree(newer, home)
    if not crashed:
        shutil.copytree(newer, home)
    before = contents(home)
    assert (f"{FILE_NAME}-wal" in before) == crashed
    for words in (
        "store check",
        f"store backup --output {tmp_path / 'out'}",
        "patient erase --patient P-1 --yes",
        "export features --patient P-2",
        "demo",
    ):
        assert "newer version" in run(words, status=1).err
    with pytest.raises(StoreError, match="newer version"):
        Store(home, prompt=True)
    assert contents(home) == before
