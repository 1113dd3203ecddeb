import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.agents import AGENT, STRICT, build
from tests.support.needs import program
from twinloop_services.connectors.agent import decode_compact, encode_command, from_line, to_line
from twinloop_sim import InputError
from twinloop_streams.messages.device import Ack, AgentClock, Command, StateSeconds

USUAL = {"tx_power_dbm": 0, "min_be": 3, "max_be": 5, "csma_backoffs": 4, "frame_retries": 0}
CLOCK = AgentClock(boot=300, booted=1_000.0)
# Worked out from docs/agent.md: a command, its bytes, and the bytes of the answer.
VECTORS = [
    (Command(5, {"min_be": 4}, 1_020, 120), "1405ac02c801780204", "12051f0004050400"),
    (
        Command(200, {"tx_power_dbm": -9, "frame_retries": 7}),
        "14c801ac02000011f707",
        "12c8011ff703050405",
    ),
    (Command(1, {"min_be": 7}), "1401ac0200000207", "13011f0003050400"),
    (Command(1, {"confirmed": True}), "1401ac020000800201", "13011f0003050400"),
]


@pytest.fixture(scope="module")
def talk(tmp_path_factory):
    host = build(tmp_path_factory.mktemp("agent"), "host")

    def say(*script):
        lines = (
            to_line(encode_command(step, CLOCK)) if isinstance(step, Command) else step
            for step in script
        )
        answer = subprocess.check_output(
            [host, "0", "300"], input="".join(f"{line}\n" for line in lines), text=True
        )
        return [from_line(line) for line in answer.splitlines()]

    return say


def min_be_after(talk, *script):
    return decode_compact(talk(*script, "r 88")[-1]).config["min_be"]


@pytest.mark.parametrize(("command", "sent", "answered"), VECTORS)
def test_c_and_python_pass_the_same_vectors(talk, command, sent, answered):
    assert encode_command(command, CLOCK).hex() == sent
    assert [message.hex() for message in talk(to_line(bytes.fromhex(sent)))] == [answered]
    assert decode_compact(bytes.fromhex(answered)).version == command.version


def test_the_line_is_base64_with_a_ccitt_checksum():
    assert to_line(b"123456789") == "TL:MTIzNDU2Nzg5KbE"  # the check value is 0x29B1
    assert from_line("> TL:MTIzNDU2Nzg5KbE\r") == b"123456789"
    assert from_line("ifconfig") is None
    with pytest.raises(InputError, match="checksum"):
        from_line("TL:MTIzNDU2Nzg4KbE")


def test_a_report_has_its_counters_and_sheds_them_to_fit(talk):
    full, short = talk("t 1705", "r 88", "r 15", "r 5")
    assert full.hex() == "11ac0201a90d001f0003050400ff0700000000000000ac1b46e419"
    report = decode_compact(full)
    assert (report.boot, report.seq, report.uptime_s, report.config) == (300, 1, 170.5, USUAL)
    assert (report.latency_ms, report.rssi_dbm, report.state_s) == (
        3.5,
        -70,
        StateSeconds(sleep=170.5),
    )
    assert (len(short), decode_compact(short).seq, decode_compact(short).delivered) == (15, 2, None)


def test_old_expired_repeated_and_damaged_commands_do_nothing(talk):  # fault 17
    fourth, other_boot = (
        Command(4, {"min_be": 4}),
        to_line(encode_command(Command(6, {"min_be": 1}), AgentClock(301, 0))),
    )
    damaged = to_line(encode_command(Command(7, {"min_be": 1}), CLOCK)).replace("TL:F", "TL:G")
    script = (
        fourth,
        Command(3, {"min_be": 1}),
        "t 300",
        Command(5, {"min_be": 1}, 1_029),
        other_boot,
        damaged,
    )
    assert min_be_after(talk, *script, Command(4, {"min_be": 1})) == 4
    assert [decode_compact(ack) for ack in talk(fourth, fourth)] == [
        Ack(4, "applied", USUAL | {"min_be": 4})
    ] * 2


def test_a_trial_is_undone_on_time_unless_it_is_confirmed(talk):  # fault 19
    trial, second = (
        Command(1, {"min_be": 4}, revert_after_s=60),
        Command(2, {"min_be": 5}, revert_after_s=60),
    )
    assert [min_be_after(talk, trial, f"t {tenths}") for tenths in (599, 600)] == [4, 3]
    assert min_be_after(talk, trial, second, "t 600") == 3
    assert min_be_after(talk, trial, Command(2, {"min_be": 4}), "t 99999") == 4


def test_it_cross_compiles_for_cortex_m3_without_warnings_in_four_kilobytes(tmp_path):
    target = ["-mcpu=cortex-m3", "-mthumb", "-Os", "-ffreestanding"]
    subprocess.run(
        [
            program("arm-none-eabi-gcc"),
            *STRICT,
            *target,
            "-c",
            AGENT / "twinloop_agent.c",
            "-o",
            tmp_path / "a.o",
        ],
        check=True,
    )
    text, data, zeroed = map(
        int,
        subprocess.check_output(["arm-none-eabi-size", tmp_path / "a.o"], text=True).split()[6:9],
    )
    print(f"{text} bytes of code")
    assert (text <= 4_096, data, zeroed) == (True, 0, 0)
    needed = subprocess.check_output(["arm-none-eabi-nm", "-uj", tmp_path / "a.o"], text=True)
    assert set(needed.split()) <= {"memcpy", "memset"}


def test_its_parsers_survive_fuzzing_under_sanitizers(tmp_path):
    fuzz = build(tmp_path, "fuzz", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    assert int(subprocess.check_output([fuzz])) > 10_000  # so the fuzzer reached the deep paths


@given(st.sampled_from(b"\x11\x12\x13\x14"), st.binary(max_size=40))
def test_python_refuses_garbage_with_a_reason(kind, rest):
    try:
        message = decode_compact(bytes([kind]) + rest)
    except InputError as error:
        assert str(error)
    else:
        assert isinstance(message.config, dict)


def test_a_node_of_a_mesh_reports_its_parent_and_its_hop_counters(talk):
    report = decode_compact(talk("p 513", "r 104")[-1])
    assert (report.address, report.parent) == (7, 513)
    assert (report.hop_sent, report.hop_acked) == (2**32 - 1, 900)
