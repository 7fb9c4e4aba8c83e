"""Listing, exporting, erasing and amending patients."""

import csv
import sqlite3
from contextlib import closing
from datetime import timedelta

import pytest

from monitor.core.errors import InputError
from monitor.service.care import patients
from monitor.service.daemon import control
from monitor.store.database import Store
from monitor.store.deliveries import Deliveries, deliveries
from monitor.store.files import FILE_NAME
from monitor.store.schema import metadata
from tests.store.frozen import NOW, exports
from tests.synthetic import START, eeg

ERASE = "patient erase --patient P-1"


def add_raw(home):
    for folder in ("raw", "raw-aborted", "raw-setup"):
        for patient in ("P-1", "P-2"):
            (home / folder / patient / "a").mkdir(parents=True)
            (home / folder / patient / "a" / "a.eeg").write_text(f"EEG of {patient}")


def test_list(filled, run):
    first, second = run("patient list --json").json["patients"]
    assert [first[key] for key in ("patient", "n_blocks", "n_pulses")] == ["P-1", 2, 27]
    assert [second[key] for key in ("timezone", "n_blocks", "n_attacks")] == [
        "Asia/Kolkata",
        41,
        10,
    ]
    assert "P-1 (simulated)  Europe/Berlin  2 " in run("patient list").out


def test_exports_hold_every_row_once_and_nothing_of_others(filled, run, sql, tmp_path, contents):
    add_raw(filled)
    for own, other in (("P-1", "P-2"), ("P-2", "P-1")):
        folder = tmp_path / own
        run(f"patient export --patient {own.lower()} --output", folder)
        files = contents(folder)
        files["report.html"] = files["report.html"].partition(b"<script>")[0]  # Plotly has a P-2.
        assert not [name for name, data in files.items() if other.encode() in data]
        assert files[f"raw-aborted/{own}/a/a.eeg"] == f"EEG of {own}".encode()
        assert f"report: {own}".encode() in files["report.html"]
        tables = exports(folder, own)
        assert tables == exports(filled, own)
        for name in (name for name in tables if not name.startswith("details")):
            assert [*csv.reader(files[f"{name}.csv"].decode().splitlines())] == tables[name]
        again = run(f"patient export --patient {own} --output", folder, status=2)
        assert "not empty" in again.err
    for table in metadata.tables:
        query = f"SELECT * FROM {table}"
        parts = [row for own in ("P-1", "P-2") for row in sql(query, folder=tmp_path / own)]
        assert sorted(parts, key=repr) == sorted(sql(query), key=repr)


def test_erasure_leaves_no_trace_though_the_store_stays_open(filled, run, contents):
    add_raw(filled)
    (filled / "emulator-P-1.log").write_text("P-1")
    message = dict.fromkeys(["endpoint", "id", "type"], "") | {"time": NOW, "queued_at": NOW}
    before = exports(filled, "P-2")
    with closing(Store(filled, prompt=True)) as store, closing(Deliveries(filled)) as book:
        with store.writing() as connection:  # Deleted earlier, as most builds of SQLite do it.
            connection.exec_driver_sql("PRAGMA secure_delete = OFF")
            connection.exec_driver_sql("UPDATE profile SET name = ?", ("Kim " * 9000,))
            connection.exec_driver_sql("DELETE FROM profile")
        with book.writing() as connection:
            for name in ("P-1", "P-2"):
                row = message | {"patient": name, "body": f"of {name}", "failed": False}
                connection.execute(deliveries.insert(), row)
        assert b"Kim " in contents(filled)[f"{FILE_NAME}-wal"]
        done = run(f"{ERASE} --yes --json")
        files = contents(filled)
    assert (done.json["still_named_in"], "Out of reach: backups" in done.err) == ([], True)
    for trace in (b"P-1", b"Kim", b"LA1-LA2", b"Europe/Berlin"):
        assert not [name for name, data in files.items() if trace in data + name.encode()]
    assert b"of P-2" in files[f"webhooks/{FILE_NAME}"] and "raw/P-2/a/a.eeg" in files
    assert exports(filled, "P-2") == before


def test_erasure_needs_the_id_and_names_what_is_left(filled, run, type_in, contents):
    (filled / "site.toml").write_text('[[beds]]\npatient = "p-1"')
    (filled / "daemon.log.1").write_text("P-1: armed")
    backup = run("store backup --json --output", filled / "backups").json["backup"]
    before = contents(filled)
    for answer in ("", "yes\n", "P-2\n"):
        type_in(answer)
        assert "Not confirmed" in run(ERASE, status=2).err
    assert contents(filled) == before
    type_in("P-1\n")
    left = [line.strip() for line in run(ERASE).out.splitlines()[2:]]
    assert left == [str(filled / "site.toml"), str(filled / "daemon.log.1"), backup]


def test_an_erasure_that_a_reader_holds_up_says_so_and_can_be_repeated(filled, run, monkeypatch):
    monkeypatch.setattr("monitor.store.database.BUSY_S", 0.05)
    with closing(sqlite3.connect(filled / FILE_NAME, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM audit").fetchall()
        assert "not yet wholly erased" in run(f"{ERASE} --yes", status=1).err
    run(f"{ERASE} --yes")
    assert b"P-1" not in (filled / FILE_NAME).read_bytes()


def test_a_running_daemon_protects_its_beds(make_ward, home, run):
    ward = make_ward()
    run("diary add --patient P-2 --timezone UTC 2024-01-01")
    with control.serving(home, lambda *_: {"beds": [ward.bed.status()]}):
        for words in (f"{ERASE} --yes", "patient set-timezone UTC --patient P-1"):
            assert "has a bed in the running daemon" in run(words, status=2).err
        ward.arm()
        assert "hold up the ledger of P-1" in run("patient erase --patient P-2 --yes", status=2).err
        ward.bed.disarm("Kim")
        ward.run(1)
        run("patient erase --patient P-2 --yes")
    ward.arm()
    ward.run(1)
    assert (ward.column("patients", "id"), len(ward.rows("pulses"))) == (["P-1"], 10)


def test_erasure_does_not_reset_a_real_patients_limit(make_ward, sql):
    ward = make_ward(mode="patient")
    ward.amplifier.is_live = True
    ward.arm()
    ward.run(1)
    arguments = ward.store, ward.plan.patient, ward.clock, lambda: None
    ward.clock.sleep(timedelta(hours=23).total_seconds())
    with pytest.raises(
        InputError, match=r"would reset their limit\. Try again after 2026-06-02T12:02"
    ):
        patients.erase(*arguments)
    ward.clock.sleep(3700)
    patients.erase(*arguments)
    assert sql("SELECT * FROM pulses") == []


def test_a_new_zone_keeps_moments_and_dates_and_starts_a_new_track(filled, run, sql):
    def read():
        return [run(f"export {name} --patient P-2").rows for name in ("diary", "features")]

    before, issued = read(), run("export forecasts --patient P-2").rows
    assert "Did you mean" in run("patient set-timezone Honolul --patient P-2", status=2).err
    run("patient set-timezone Pacific/Honolulu --patient P-2")
    assert read() == before
    bounds = sql("SELECT earliest FROM attacks WHERE earliest != latest")
    assert {time[11:16] for (time,) in bounds + sql("SELECT start FROM diary_spans")} == {"10:00"}
    assert run("export audit --patient P-2").rows[-1]["action"] == "time zone set"
    run("forecast --patient P-2 --model migraine-daily")
    rows = run("export forecasts --patient P-2").rows
    assert rows[: len(issued)] == issued
    assert {(row["track"], row["time"][11:16]) for row in rows[len(issued) :]} == {("2", "10:00")}


def test_removed_blocks_come_back_with_a_backfill(run, tmp_path, type_in):
    for day, name in enumerate(["week/a.edf", "week-2/b.edf"]):
        (tmp_path / "eeg" / name).parent.mkdir(parents=True)
        eeg(seed=day).edf(tmp_path / "eeg" / name, start=START + timedelta(day))
    eeg(seed=0).brainvision(tmp_path / "eeg" / "week" / "copy.vhdr")
    backfill = "backfill --schedule visual-evoked --timezone UTC --jobs 1 --patient"
    for patient in ("P-1", "P-2"):
        run(f"{backfill} {patient}", tmp_path / "eeg")

    def count(patient="P-1"):
        return len(run(f"export blocks --patient {patient}").rows)

    remove = "patient remove-blocks --patient P-1"
    assert "Say which" in run(remove, status=2).err
    assert "fits --block 3" in run(f"{remove} --yes --block 1 --block 3", status=2).err
    type_in("no\n")
    assert "a.edf, b.edf" in run(f"{remove} --series 1", status=2).out
    run(f"{remove} --yes --source", tmp_path / "eeg" / "week")
    assert (count(), count("P-2")) == (1, 2)
    run(f"{backfill} P-1", tmp_path / "eeg" / "week" / "copy.vhdr")
    assert count() == 2
    run(f"{remove} --yes --series 1")
    assert run("export series --patient P-1").rows == []
    run(f"{backfill} P-1", tmp_path / "eeg")
    assert count() == 2


def test_a_beds_removed_block_stays_accounted_for(filled, run):
    run("patient remove-blocks --patient P-1 --block 1 --yes")
    first, *others = run("export blocks --patient P-1").rows
    assert (first["outcome"], first["n_pulses"], len(others)) == ("rejected", "12", 3)
    assert "remove-blocks" in first["reason"]
    assert len(run("export pulses --patient P-1").rows) == 27
