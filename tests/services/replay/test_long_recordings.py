"""Recordings that are sorted on disk, and fleets that are learned on a sample, at a small size."""

import random
import re

from benchmarks.long_replay import write_recording
from twinloop_services.replay import decoding, learning, spool
from twinloop_services.replay.recordings import read_recordings
from twinloop_services.replay.replay import replay
from twinloop_streams.fleet_stage import sampling


def test_a_recording_that_is_sorted_on_disk_gives_the_same_messages(tmp_path, monkeypatch):
    path = tmp_path / "uplinks.jsonl"
    write_recording(path, 3_000, 20)
    lines = path.read_text().splitlines()
    random.Random(0).shuffle(lines)
    path.write_text("\n".join(lines))
    in_memory = read_recordings([path]).messages
    monkeypatch.setattr(spool, "RUN_MESSAGES", 700)
    on_disk = read_recordings([path]).messages
    assert (on_disk.is_on_disk, len(on_disk)) == (True, 3_000)
    assert list(on_disk) == in_memory == sorted(in_memory, key=lambda each: each.received)


def test_every_device_of_a_sampled_fleet_gets_its_counts_causes_and_advice(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "LARGEST_WHOLE_FLEET", 40)
    monkeypatch.setattr(sampling, "SAMPLED_DEVICES", 20)
    path = tmp_path / "uplinks.jsonl"
    write_recording(path, 16_000, 60)
    result = replay(read_recordings([path]), what_ifs=[{}])
    assert "sampled" in {warning.code for warning in result.warnings}
    assert sum(device.received for device in result.devices) == 16_000
    assert len(result.recommendations) == 60
    worst = min(result.devices, key=lambda device: device.delivery_pct)
    assert worst.causes.weak_signal > (100 - worst.delivery_pct) / 2
    delivered_pct = 100 * 16_000 / sum(device.sent for device in result.devices)
    low, high = result.what_ifs[0].intervals["delivery_pct"]
    assert low <= delivered_pct <= high


def test_other_processes_change_nothing_in_the_result(tmp_path, monkeypatch):
    path = tmp_path / "uplinks.jsonl"
    write_recording(path, 3_000, 6)
    lines = path.read_text().splitlines()
    lines[1_500] = "{damaged"
    lines[2_000] = re.sub(r'"time":"[^"]*",', "", lines[2_000])  # it takes that of the line before
    path.write_text("\n".join(lines))
    alone = read_recordings([path])
    expected = replay(alone, what_ifs=[{"spreading_factor": 10}])

    monkeypatch.setattr(decoding, "LONG_FILE_ENTRIES", 100)
    monkeypatch.setattr(decoding, "_BLOCK_ENTRIES", 400)
    monkeypatch.setattr(learning, "LONG_RECORDING", 100)
    monkeypatch.setattr(learning._FleetStage, "take", None)  # so that only another process can
    shared = read_recordings([path])
    assert shared == alone
    assert (shared.rejected, len(shared.messages)) == (1, 2_999)
    assert replay(shared, what_ifs=[{"spreading_factor": 10}]) == expected
