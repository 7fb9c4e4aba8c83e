"""Backup, check and restore."""

import json
import os
import shutil
import stat
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest

from benchmarks.consumers import Consumer
from monitor.core.clock import Clock, now
from monitor.core.errors import DaemonError
from monitor.service.daemon.main import only_daemon
from monitor.service.webhooks.courier import Courier
from monitor.service.webhooks.site import load_webhooks
from monitor.store.care import backups
from monitor.store.database import Store
from monitor.store.deliveries import Deliveries
from monitor.store.files import FILE_NAME
from tests.hooks import alert, hook
from tests.store.frozen import exports
from tests.ward import write_site


@pytest.fixture
def back_up(run, tmp_path):
    def make(*more):
        return Path(run("store backup --json --output", tmp_path / "out", *more).json["backup"])

    return make


def lose_store(home):
    for path in home.glob(f"{FILE_NAME}*"):
        path.unlink()


def test_a_backup_brings_everything_back_on_another_computer(filled, back_up, run, tmp_path):
    outside = tmp_path / "elsewhere.toml"
    files = ["site.toml", "own/mine.toml", "tls.pem", "raw/P-1/a/a.eeg", "token", "daemon.log"]
    for path in (outside, *(filled / name for name in files)):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("# text")
    write_site(filled, {"schedule": str(outside)}, web={"tls_certificate": "tls.pem"})
    assert str(outside) in run("store backup --output", tmp_path / "out").err
    assert not (back_up() / "raw").exists()
    backup, other = back_up("--raw"), tmp_path / "other"
    assert len(list(backup.parent.iterdir())) == 3
    assert backups.read_manifest(backup).files.keys() == {FILE_NAME, *files[:4]}
    run("store restore --yes", backup, "--home", other)
    assert all((other / name).read_bytes() == (filled / name).read_bytes() for name in files[:4])
    for patient in ("P-1", "P-2"):
        after = exports(other, patient)
        assert after["audit"].pop()[1] == "restored without ledger"
        assert after == exports(filled, patient)
    for path in (backup, *backup.rglob("*"), other, *other.rglob("*")):
        if os.name == "posix" and path.suffix != ".lock":
            assert not stat.S_IMODE(path.stat().st_mode) & 0o077, path


def test_pulses_are_written_in_the_midst_of_a_backup(make_ward, back_up, run, sql, monkeypatch):
    """The bed runs in the copy's own thread, so it could only fail if it had to wait."""
    ward, fsync = make_ward(timing={"every_s": 20}), os.fsync
    ward.arm()
    ward.run(1)

    def between_pieces(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        ward.run(30)

    monkeypatch.setattr(backups, "_PIECE_PAGES", 4)
    monkeypatch.setattr(os, "fsync", between_pieces)
    backup = back_up("--raw")
    assert (len(ward.rows("pulses")), ward.bed.status()["armed"]) == (30, True)
    assert sql("SELECT count(*) FROM pulses", folder=backup) == [(10,)]
    run("store check", backup)


def test_a_restore_frees_no_pulse_and_later_blocks_are_measured_again(make_ward, back_up, run):
    ward, made = make_ward(timing={"every_s": 20}, limits={"max_pulses_per_24h": 35}), []
    ward.arm()
    ward.after_pulses(14, lambda: made.append(back_up()))
    ward.run(45)
    ward.worker.work()
    ward.bed.close()
    ward.store.close()
    tables = {name: run(f"export {name} --patient P-1").rows for name in ("pulses", "armings")}
    values = [row["value"] for row in run("export features --patient P-1").rows]
    done = run("store restore --json", *made).json
    assert (done["ledger_is_whole"], done["n_pulses_carried"]) == (True, 16)
    assert {name: run(f"export {name} --patient P-1").rows for name in tables} == tables
    assert run("export features --patient P-1").rows == []
    ward.restart()
    ward.worker.work()
    assert [row["value"] for row in run("export features --patient P-1").rows] == values
    assert (ward.causes(), ward.column("blocks", "id")) == ([], [4, 5, 6])
    with pytest.raises(DaemonError, match="30 were given in the last 24 hours"):
        ward.arm()
    ward.store.close()
    undone = run("store restore --json", done["replaced"]).json
    assert (undone["ledger_is_whole"], len(ward.rows("pulses")), ward.causes()) == (
        True,
        30,
        ["shutdown"],
    )


@pytest.mark.parametrize("fate", ["lost", "overwritten", "started anew", "a spare's"])
def test_a_ledger_with_a_gap_is_never_restored_in_silence(
    fate, make_ward, home, back_up, run, type_in, contents
):
    ward = make_ward(start=now(), timing={"every_s": 20})
    ward.arm()
    ward.run(1)
    backup = back_up()
    ward.store.close()
    lose_store(home)
    if fate == "overwritten":
        (home / FILE_NAME).write_bytes(b"not a database" * 100)
    elif fate == "started anew":
        ward = make_ward(start=ward.clock.now() + timedelta(hours=1))
        ward.arm()
        ward.run(1)
        ward.store.close()
    elif fate == "a spare's":
        run("store restore --yes", backup)
    before = contents(home)
    type_in("\n")
    assert "24-hour limit cannot count them" in run("store restore", backup, status=2).err
    assert contents(home) == before
    type_in("yes\n")
    done = run("store restore --json", backup).json
    assert ward.column("audit", "action")[-1] == "restored without ledger"
    assert len(ward.rows("pulses")) == (20 if fate == "started anew" else 10)
    if fate == "overwritten":
        assert contents(Path(done["replaced"])) == {FILE_NAME: before[FILE_NAME]}
    ward.restart()
    assert ward.causes() == []  # The arming that was open at the backup is no crash of today's.
    assert "by your own count" in ward.ask([])["question"][-1]
    assert ward.arm()["armed"]


@pytest.mark.parametrize("sender", ["is up to date", "has seen nothing", "never ran"])
def test_old_alerts_are_not_sent_again(sender, home, back_up, run):
    def send():
        webhooks = load_webhooks(home)
        with closing(Deliveries(home)) as book:
            Courier(webhooks, webhooks.endpoints[0], Store(home), book, Clock()).step()

    with closing(Consumer()) as consumer:
        write_site(home, webhooks=[hook(consumer)])
        os.utime(home / "site.toml", (0, 0))
        alert(Store(home), now=now() - timedelta(minutes=1))
        backup = back_up()
        send()
        if sender != "is up to date":
            lose_store(home)
            shutil.rmtree(home / "webhooks")
        if sender == "has seen nothing":
            send()
        run("store restore --yes", backup)
        alert(Store(home), "device.fault")
        send()
        assert [event["type"] for event in consumer.accepted] == ["block.aborted", "device.fault"]


def test_a_restore_keeps_what_is_there_and_tells_who_is_back(filled, back_up, run, sql):
    (filled / "site.toml").write_text("# high limits")
    backup = back_up()
    (filled / "site.toml").write_text("# low limits")
    run("patient erase --patient P-2 --yes")
    run("diary add --patient P-3 --timezone UTC 2024-01-01")
    done = run("store restore", backup)
    assert (filled / "site.toml").read_text() == "# low limits"
    for words in ("kept your site.toml", "if they were erased: P-2", "not in the backup: P-3"):
        assert words in done.err
    (kept,) = (filled / "backups").iterdir()
    assert sql("SELECT id FROM patients", folder=kept) == [("P-1",), ("P-3",)]
    assert sql("PRAGMA journal_mode") == [("wal",)]


def test_a_restore_is_refused_while_the_store_is_in_use(filled, back_up, run, contents):
    backup, before = back_up(), contents(filled)
    with only_daemon(filled):
        assert "A daemon runs" in run("store restore --yes", backup, status=2).err
    with closing(Store(filled, prompt=True)):  # As the dashboard has it.
        assert "another program has it open" in run("store restore --yes", backup, status=2).err
    assert contents(filled) == before


def test_a_bad_backup_is_refused(filled, back_up, run, contents, tmp_path):
    (filled / "site.toml").write_text("")
    backup, before = back_up(), contents(filled)
    assert f"The newest one in it is {backup}" in run("store restore", backup.parent, status=2).err
    assert "no backup" in run("store restore", tmp_path / "nowhere", status=2).err
    assert "own home" in run("store restore", backup, "--home", backup, status=2).err
    (backup / "site.toml").unlink()
    with (backup / FILE_NAME).open("r+b") as file:
        file.seek(-9, os.SEEK_END)
        file.write(b"rot")
    damage = ["site.toml is missing", f"{FILE_NAME} has changed since the backup"]
    assert run("store check --json", backup, status=1).json["damage"] == damage
    assert damage[1] in run("store restore --yes", backup, status=2).err
    manifest = json.loads((backup / backups.MANIFEST).read_bytes())
    for text in ("{", json.dumps(manifest | {"files": {FILE_NAME: "", "../site.toml": ""}})):
        (backup / backups.MANIFEST).write_text(text)
        assert "backup.json: it is damaged" in run("store restore --yes", backup, status=2).err
    assert contents(filled) == before


def test_a_backup_that_cannot_be_whole_leaves_nothing(filled, run, sql, tmp_path, monkeypatch):
    words, usage = f"store backup --output {tmp_path / 'out'}", shutil.disk_usage(filled)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
        assert "Free some space" in run(words, status=1).err
    sql("DELETE FROM series")
    assert "no backup was made" in run(words, status=1).err
    assert list((tmp_path / "out").iterdir()) == []


@pytest.mark.parametrize(
    ("statement", "found"),
    [
        ("DELETE FROM armings", "planned_blocks: 4 rows whose row in armings is gone"),
        ("UPDATE previews SET data = substr(data, 9) WHERE block = 2", "damaged in block 2"),
        ("UPDATE details SET data = zeroblob(20)", "details: damaged in block"),
        ("UPDATE blocks SET quality = '{' WHERE id = 1", "blocks: it cannot be read"),
        ("UPDATE pulses SET time = 'noon'", "pulses: it cannot be read"),
    ],
)
def test_check_finds_damaged_rows(statement, found, filled, run, sql, contents):
    sql(statement)
    before = contents(filled)
    assert found in run("store check", status=1).out
    assert contents(filled) == before


@pytest.mark.parametrize("at", [0, 4096 * 3, 4096 * 20])
def test_check_finds_a_damaged_page(at, filled, run):
    with (filled / FILE_NAME).open("r+b") as file:
        file.seek(at)
        file.write(b"\x55" * 4096)
    assert "SQLite" in run("store check --json", status=1).json["damage"][0]


def test_check_finds_a_missing_raw_file(make_ward, home, run):
    assert "nothing is stored" in run("store check", status=2).err
    ward = make_ward()
    ward.arm()
    ward.run(1)
    assert run("store check --json").json == {"ok": True, "damage": [], "missing_raw": []}
    (samples,) = home.glob("raw/*/*/*.eeg")
    samples.unlink()
    assert samples.relative_to(home).as_posix() in run("store check", status=1).out
