"""Several stimulation sites or intensities in one file."""

import pytest

from monitor.core.settings.loading import shipped
from tests.synthetic import eeg, patch

CONTACTS = tuple(f"LA{number}" for number in range(1, 9))
BACKFILL = "backfill --patient p --timezone UTC --schedule"


@pytest.fixture
def mixed(tmp_path):
    """Three conditions in turn, with one site spelt in three ways."""
    labels = ["pulse LA1-LA2 2 mA", "pulse LA7-LA8 2 mA", "pulse LA1-LA2 4 mA"] * 10
    labels[3], labels[6] = "Pulse la2-la1 2.0mA", "pulse LA01-02 2 mA"
    return eeg(30, sfreq=500, names=CONTACTS).but(labels=labels).edf(tmp_path / "a.edf")


def test_each_site_and_intensity_is_a_series_without_its_stimulated_contacts(run, mixed):
    blocks = run("measure --json --schedule ieeg-probe", mixed).json["blocks"]
    assert [(b["site"], b["dose"], b["n_pulses"]) for b in blocks] == [
        ("LA1-LA2", "2 mA", 10),
        ("LA7-LA8", "2 mA", 10),
        ("LA1-LA2", "4 mA", 10),
    ]
    assert blocks[1]["quality"]["left_out"] == {"LA7": "stimulated", "LA8": "stimulated"}
    assert "at LA7-LA8, 2 mA" in run("measure --schedule ieeg-probe", mixed).out
    for _ in range(2):
        run(BACKFILL, "ieeg-probe", mixed)
        stored = run("export blocks --patient p").rows
        assert len(stored) == len({row["series"] for row in stored}) == 3


@pytest.mark.parametrize(
    ("pool", "counts"),
    [('"intensity"', [20, 10]), ('"site"', [20, 10]), ('"site", "intensity"', [30])],
)
def test_schedule_pools_them(run, mixed, tmp_path, pool, counts):
    schedule = tmp_path / "pooled.toml"
    schedule.write_bytes(shipped("schedule")["ieeg-probe"].read_bytes())
    patch(schedule, b"[events]", f"[events]\npool = [{pool}]".encode())
    blocks = run("measure --json --schedule", schedule, mixed).json["blocks"]
    assert [block["n_pulses"] for block in blocks] == counts
    assert len(blocks[0]["quality"]["left_out"]) == (4 if "site" in pool else 2)


def test_stimulated_contact_that_is_no_channel_is_pointed_out():
    block = eeg(10, sfreq=500, names=CONTACTS, label="pulse RB1-RB2").block("ieeg-probe")
    assert "the stimulated contact RB1 is no channel" in block.quality["notes"][0]
