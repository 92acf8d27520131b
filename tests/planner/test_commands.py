import json
import shlex
import subprocess
import sys

import pytest

from sfstream.planner import plan
from sfstream.support.errors import SfstreamError


@pytest.fixture
def planned(command):
    def run(*words):
        code, out, _ = command("plan", *words, "--format", "json")
        assert code == 0
        return json.loads(out)

    return run


def test_every_way_to_give_a_payload(planned, tmp_path):
    (tmp_path / "payload").write_bytes("é\n".encode())
    expected = plan("é\n").as_dict()
    assert expected["payload"] == "c3a90a"
    for words in (["--text", "é\n"], ["--file", tmp_path / "payload"]):
        assert planned(*words) == expected
    for digits in ("c3a90a", "C3 A9 0A", "0xc3a90a", "0xC3, 0xA9, 0x0A", "c3:a9:0a"):
        assert planned("--hex", digits) == expected
    assert planned("--length", 3)["payload"] == "000000"


def test_options_reach_the_plan(planned):
    words = "--text hi --sf 9 --m 1 --cr 4/6 --bw 62.5k --freq 868.1M --sync-word 0x34 --implicit --paper --chip SX1276"
    words += " --power 5 --pa rfo --current-limit 60 --region eu868 --interval 5"
    modem = {"sf": 9, "m": 1, "cr": 6, "bandwidth_hz": 62.5e3, "sync_word": 0x34, "implicit": True, "paper": True}
    radio = {"freq_hz": 868.1e6, "chip": "sx1276", "power_dbm": 5, "pa": "rfo", "current_limit_ma": 60}
    assert planned(*words.split()) == plan("hi", region="EU868", interval_s=5, **modem, **radio).as_dict()


@pytest.mark.parametrize(
    ("spelled", "plainly"),
    [
        ("plan --length 2B --sf SF9 --power 14dBm", "plan --length 2 --sf 9 --power 14"),
        ("plan --text hi --snr \u221231dB --margin 3dB", "plan --text hi --snr -31 --margin 3"),
        ("plan --text hi --sync-word 0x3444 --current-limit 90mA", "plan --text hi --sync-word 52 --current-limit 90"),
        ("plan --text hi --interval 2min --format arduino", "plan --text hi --interval 120 --format arduino"),
        ("plan --text hi --chip RFM95W --freq 868.1M", "plan --text hi --chip sx1276 --freq 868.1M"),
        ("plan --text hi --chip Ra-02", "plan --text hi"),
        ("modes --sf SF9 --power 14dBm --length 2B --chip rfm95", "modes --sf 9 --power 14 --length 2 --chip sx1276"),
    ],
)
def test_values_can_be_spelled_as_data_sheets_do(spelled, plainly, command):
    expected = command(*plainly.split())
    assert expected[0] == 0 and command(*spelled.split()) == expected


def test_a_module_is_not_planned_outside_its_band_unremarked(planned):
    assert planned("--text", "hi", "--chip", "rfm95")["warnings"] == [
        "the RFM95 is built for 868 or 915 MHz, and will radiate little at 433.92 MHz: give --freq"
    ]


def test_firmware_comes_with_the_command_that_receives_it(command):
    err = command("plan", "--text", "hi", "--sf", 9, "--format", "arduino")[2]
    assert err.endswith("To receive it:\n  sfstream live --freq 433.92M --sf 9 --bw 250k\n")


def test_flipped_chirps(planned):
    forms = ([], ["--paper"], ["--protocol", "ostinato"], ["--protocol", "lora"])
    assert [planned("--hex", "00", *form)["inverted_symbols"] for form in forms] == [[], [*range(8)], [2, 3, 4, 5], []]


@pytest.mark.usefixtures("made_up_sensitivity")
def test_the_table_shows_the_whole_plan(command):
    code, out, err = command("plan", "--text", "hi", "--snr", -31, "--margin", 3, "--cr", "4/8", "--region", "EU433")
    expected = plan("hi", m=4)
    assert code == 0
    assert expected.fifo.hex() in "".join(out.split())
    for words in ("SF12+4 4/8", "capacity 7", "3.0 dB at -31 dB", "0x1D <- 0x89", expected.live_command):
        assert words in out
    assert f"at least {10 * expected.airtime_s:.1f} s" in out
    assert "warning: duty cycle" in err


def test_an_sx1262_gets_no_sx127x_registers(command, planned):
    assert planned("--text", "hi", "--chip", "sx1262")["registers"] == []
    for form in ("table", "c"):
        out = command("plan", "--text", "hi", "--chip", "sx1262", "--format", form)[1]
        assert "LDRO off" in out
        assert "RegOpMode" not in out


def test_firmware_is_printed_alone(command):
    assert command("plan", "--text", "hi", "--m", 5, "--format", "c")[1] == plan("hi", m=5).c_header()
    assert command("plan", "--text", "hi", "--m", 5, "--format", "arduino")[1] == plan("hi", m=5).arduino_sketch()


@pytest.mark.parametrize(
    ("settings", "ending"),
    [
        ({}, "--freq 433.92M --sf 12 --bw 250k"),
        ({"freq_hz": 434000125, "bandwidth_hz": 7800, "sf": 7}, "--freq 434.000125M --sf 7 --bw 7.812k"),
        ({"sync_word": 0x34, "paper": True}, "--bw 250k --sync-word 0x34"),
        ({"implicit": True, "cr": 5}, "--bw 250k --implicit --m 3 --cr 4/5 --length 2"),
        ({"protocol": "lora", "implicit": True}, "--protocol lora --implicit --cr 4/8 --length 2"),
        ({"protocol": "ostinato"}, "--protocol ostinato --implicit --m 2 --cr 4/8 --length 2"),
    ],
)
def test_the_live_command_matches_and_parses(settings, ending, command):
    line = plan("hi", **settings).live_command
    assert line.startswith("sfstream live --freq")
    assert line.endswith(ending)
    assert command(*shlex.split(line)[1:], "--help")[0] == 0  # an unknown option fails even beside --help


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("plan", "exactly one of"),
        ("plan --hex 00 --text a", "exactly one of"),
        ("plan --hex 0", "two hexadecimal digits"),
        ("plan --hex '1 2'", "two hexadecimal digits"),
        ("plan --hex zz", "two hexadecimal digits"),
        ("plan --text ''", "empty"),
        ("plan --file no-such-file", "no-such-file"),
        ("plan --file /dev/zero", "more than 255 bytes"),
        ("plan --length 8 --m 4", "--implicit --m 4"),
        ("plan --length 1 --m 6", "m must be 0 to 5"),
        ("plan --length 1 --m -1 --snr 0", "m must be 0 to 5"),
        ("plan --length 1 --sf 6", "7 to 12"),
        ("plan --length 1 --bw 200k", "not a LoRa bandwidth"),
        ("plan --length 1 --format rust", "table, json, c, arduino"),
        ("plan --length 1 --protocol fsk", "unknown protocol"),
        ("plan --length 1 --chip sx1280", "unknown chip"),
        ("plan --length 1 --region mars", "EU433"),
        ("plan --length 1 --snr nan", "finite"),
        ("plan --length 1 --snr 0 --margin -1", "0 dB or more"),
        ("plan --length 1 --margin 3", "needs --snr"),
        ("plan --length 1 --protocol lora --snr 0", "SFusion's modes"),
        ("plan --length 1 --protocol lora --paper", "form of SFusion"),
        ("plan --length 1 --protocol ostinato --m 3", "1 or 2"),
        ("plan --length 1 --interval 1e9 --format arduino", "waits at most"),
        ("plan --length 1 --bw 125", "did you mean 125k?"),
        ("plan --length 1 --freq 433,92M", "did you mean 433.92M?"),
        ("plan --length 1 --freq 433.92", "did you mean 433.92M?"),
        ("plan --length 1 --freq 433M,434M", "give only one"),
        ("plan --length 1 --power 25mW", "did you mean 14dBm?"),
        ("plan --length 1 --snr -31dBm", "'-31dBm' is not a finite number"),
        ("plan --length 300", "it must be 1 to 255, not 300"),
        ("modes --sf 6", "7 to 12"),
        ("modes --length 0", "at least one byte"),
        ("modes --length 64", "do not fit"),
        ("modes --bw 1k", "not a LoRa bandwidth"),
    ],
)
def test_bad_input_is_named(line, words, command):
    code, out, err = command(*shlex.split(line))
    assert code != 0
    assert out == ""
    assert words in err


@pytest.mark.parametrize("payload", [5, [1, 2], None, "\ud800"])
def test_a_payload_is_bytes_or_text(payload):
    with pytest.raises(SfstreamError, match="text"):
        plan(payload)


@pytest.mark.parametrize("length", [None, 20])
def test_modes_agrees_with_plan(length, command):
    out = command("modes", "--json", "--sf", 11, "--power", 17, *["--length", length] * bool(length))[1]
    rows = [json.loads(line) for line in out.splitlines()]
    assert [row["m"] for row in rows] == [m for m in range(6) if plan(b"x", sf=11, m=m).capacity >= (length or 1)]
    for row in rows:
        expected = plan(bytes(length or row["capacity"]), sf=11, m=row["m"], power_dbm=17).as_dict()
        for name in ("capacity", "airtime_s", "energy_j", "sensitivity_db"):
            assert row[name] == expected[name]
        assert row["bit_rate"] == pytest.approx(8 * row["length"] / row["airtime_s"], abs=1e-3)


def test_the_modes_table_says_where_its_figures_hold(command):
    code, out, err = command("modes", "--all", "--bw", "125k")
    assert (code, out.count(" 4/")) == (0, 6 * 6 * 4)
    assert "250 kHz on the `crystal` channel" in out
    assert "drift" in err


@pytest.mark.parametrize("line", ["plan --file - --snr -20 --region EU433 --format arduino", "plan --help", "modes"])
def test_nothing_of_the_receiver_is_imported(line):
    script = "import sys; from sfstream.cli import main; assert main(sys.argv[1:]) == 0; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, *line.split()], input=b"hi", capture_output=True, check=True)
    modules = done.stdout.decode().splitlines()[-1].split()
    assert not {name.split(".")[0] for name in modules} & {"numpy", "scipy", "numba", "streamz", "zarr", "rich"}
    parts = {name.split(".")[1] for name in modules if name.startswith("sfstream.")}
    assert parts == {"cli", "phy", "planner", "protocols", "support"}
