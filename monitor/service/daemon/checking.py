"""Try a site's devices, without a pulse, and look at its webhooks, without a message."""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from monitor.core.clock import Clock
from monitor.core.errors import Cause, Stop
from monitor.core.home import SITE_FILE
from monitor.core.text import counted, listing
from monitor.probing.baseline import typical_size_uv
from monitor.probing.discharges import band_pass
from monitor.probing.feed import Feed
from monitor.recordings.channels import contact_key
from monitor.service.daemon.rig import Rig
from monitor.service.daemon.site import BedPlan, Site

_LISTEN_S = 2.0


class Check(NamedTuple):
    patient: str | None
    part: str
    state: str  # "ok", "note" or "failed".
    detail: str


def check_site(site: Site, clock: Clock, *, ports_are_taken: bool) -> Iterator[Check]:
    for bed in site.beds:
        found = partial(Check, bed.patient.id)
        yield from (found(*row) for row in _settings(bed))
        with closing(Rig(bed, clock)) as rig:
            if rig.stimulator and rig.stimulator.caution and not site.is_simulated:
                yield found("stimulator", "note", rig.stimulator.caution)
            if ports_are_taken and rig.stimulator:
                yield found("stimulator", "note", "Not tried: the running daemon owns its port.")
            else:
                yield found("stimulator", *_stimulator(rig))
            if ports_are_taken and bed.table.amplifier.driver == "neurone":
                yield found("EEG", "note", "Not tried: the running daemon needs its UDP port.")
            else:
                yield from (found("EEG", *row) for row in _eeg(site, bed, rig, clock))
    yield from (Check(None, "webhook", *row) for row in _webhooks(site))


def _webhooks(site: Site) -> Iterator[tuple[str, str]]:
    endpoints, path = site.webhooks.endpoints, site.home / SITE_FILE
    for each in endpoints:
        beat = [f"a heartbeat every {each.heartbeat_s:g} s"] if each.heartbeat_s else []
        what = " and ".join([counted(len(each.events), "event"), *beat])
        yield "ok", f"{each.name}: {what}. Not tried: `excitability webhooks test` does that."
        if not each.is_encrypted and not each.is_loopback:
            yield "note", f"{each.name}: plain HTTP, so others on the network can read its alerts."
        if len(each.keys) > 1:
            yield "note", f"{each.name}: remove old_secret once the consumer has the new one."
        if any(other is not each and other.keys[0] in each.keys for other in endpoints):
            yield "note", f"{each.name}: it shares a secret. Give each endpoint its own."
    is_open = path.stat().st_mode & stat.S_IROTH and site.home.stat().st_mode & stat.S_IXOTH
    if endpoints and os.name == "posix" and is_open:
        yield "note", f"Anybody can read the secrets in {path}. Run `chmod o-r` on it."


def _stimulator(rig: Rig) -> tuple[str, str]:
    try:
        return "ok", rig.open_for_dose()
    except Stop as stop:
        return "failed", str(stop)


def _settings(bed: BedPlan) -> Iterator[tuple[str, str, str]]:
    sequence, limits, timing = bed.sequence, bed.table.limits, bed.sequence.schedule.timing
    when = listing(f"{moment:%H:%M}" for moment in timing.at) or "once for each arming"
    when = f"every {timing.every_s:g} s" if timing.every_s else when
    block = f"{counted(sequence.n_pulses, 'pulse')} in up to {sequence.length_s:.0f} s"
    yield "schedule", "ok", f"{sequence.schedule.name}: {block}, {when}"
    if not bed.stimulation:
        return
    yield "dose", "ok", f"{bed.stimulation.dose}; at {bed.stimulation.site}"
    strongest = max(sequence.doses, key=lambda dose: dose.intensity)
    if sequence.awaits_threshold:
        yield "limit", "note", "max_output_percent is checked at each arming, by the threshold."
    else:
        for key, value in bed.rules.figures(strongest).items():
            yield "limit", "ok", f"{key}: {value:.3g} of {getattr(limits, key):g}"
    per_block = f"{sequence.n_pulses} of {limits.max_pulses_per_block}"
    yield "limit", "ok", f"max_pulses_per_block: {per_block}"
    most = limits.max_pulses_per_24h or 0
    if (daily := sequence.n_pulses * _blocks_a_day(bed)) + sequence.n_pulses > most:
        detail = f"max_pulses_per_24h: a whole day plans {daily:.0f}, so it disarms near {most}."
        yield "limit", "note", detail


def _blocks_a_day(bed: BedPlan) -> float:
    """Leave quiet hours aside, so this is the most."""
    timing = bed.sequence.schedule.timing
    return 86400 / timing.every_s if timing.every_s else len(timing.at)


def _eeg(site: Site, bed: BedPlan, rig: Rig, clock: Clock) -> Iterator[tuple[str, str]]:
    try:
        feed = rig.open_feed()
        yield "ok", _listen(site, bed, feed, clock)
    except Stop as stop:
        yield "failed", str(stop)
        return
    labels, contacts = feed.layout.labels, bed.stimulation.contacts if bed.stimulation else ()
    recorded = set(map(contact_key, labels))
    if absent := [name for name in contacts if contact_key(name) not in recorded]:
        detail = (
            f"target.contacts has {listing(absent)}, and the stream has {listing(labels)}. A "
            "stimulated contact that is recorded under another name enters the features."
        )
        yield "note", detail


def _listen(site: Site, bed: BedPlan, feed: Feed, clock: Clock) -> str:
    pieces, age_s = [], 0.0
    first_s, deadline_s = feed.last_stamp_s, clock.uptime() + _LISTEN_S
    while clock.uptime() < deadline_s or feed.last_stamp_s < first_s + 1:
        clock.sleep(0.05)
        pieces.append(feed.pull(bed.table.stops.eeg_age_s, gapless=True).microvolts)
        age_s = max(age_s, clock.uptime() - feed.newest_s)
    layout, samples = feed.layout, np.concatenate(pieces)
    size_uv = typical_size_uv(band_pass(samples[:, feed.brain], layout.sfreq)[0].std(axis=1))
    block_mb = 4e-6 * samples.shape[1] * layout.sfreq * bed.sequence.length_s
    free_mb = shutil.disk_usage(site.home).free / 1e6 - site.table.min_free_mb
    if free_mb < block_mb:
        raise Stop(
            Cause.STORAGE, f"A block of {block_mb:.0f} MB would leave less than min_free_mb."
        )
    return (
        f"{len(feed.brain)} channels at {layout.sfreq:g} Hz, about {size_uv:.0f} µV, at most "
        f"{1e3 * age_s:.0f} ms old; the disk has room for {free_mb // block_mb:.0f} raw blocks"
    )
