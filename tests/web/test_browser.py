"""Chromium, against the commands themselves."""

import base64
import json
import re
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from terminal import PATIENCE_S, started

from sfstream.protocols.transmission import transmission
from sfstream.sim.link import CHANNELS, noise, radiate

RATE_HZ, BANDWIDTH_HZ, AIR_S = 500e3, 250e3, 10
MARKUP = "<img src=x onerror=alert(1)>"
pytestmark = pytest.mark.needs("chromium")


@pytest.fixture
def page():
    expect.set_options(timeout=PATIENCE_S * 1000)
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page, faults = browser.new_page(), []
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        yield page
        browser.close()
    assert not faults


@contextmanager
def shown(page, *words):
    with started(*words) as process:
        page.goto(next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line))))
        yield process


def interrupt(process):
    process.send_signal(signal.SIGINT)
    _, said = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 0 and "Traceback" not in said


@pytest.fixture
def air(tmp_path):
    rng = np.random.default_rng(5)
    samples = noise(int(AIR_S * RATE_HZ), 0, RATE_HZ, BANDWIDTH_HZ, rng)
    faint, loud = transmission(b"Hi", m=4, node=7), transmission(MARKUP.encode(), "lora")
    for sent, start_s, snr_db in ((faint, 1, -35), (loud, 7.5, 0)):
        wave = radiate(sent, RATE_HZ, rng, CHANNELS["crystal"].draw(rng)) * 10 ** (snr_db / 20)
        samples[int(start_s * RATE_HZ) :][: len(wave)] += wave
    (0.05 * samples).astype(np.complex64).tofile(path := tmp_path / "air.cf32")
    return path, faint.airtime_s


def test_live_outlines_and_lists_a_faint_packet_keeps_markup_as_text_and_reconnects(page, air, soapy_driver):
    path, airtime_s = air
    live = ["live", "--device", f"sftest,file={path},speed=0", "--rate", RATE_HZ, "--center-freq", "433.92M"]
    rows, state = page.locator("#packets li:visible"), page.locator("#state")
    with shown(page, *live, "--web", 0) as process:
        expect(rows).to_have_count(2)
        expect(rows.filter(has_text="node 7")).to_contain_text(re.compile(r"Hi\u22123[45]\.\d dB"))
        expect(rows.first.locator(".content")).to_have_text(MARKUP)
        assert page.locator("main img").count() == 0
        expect(page.locator("#nodes li")).to_contain_text(["node 7"])
        expect(state).to_have_text("No samples")  # so the waterfall stands still

        fall = page.locator("#fall").bounding_box()
        outline = page.locator(".outline", has_text="SF12+4").bounding_box()
        assert (outline["x"] - fall["x"]) / fall["width"] == pytest.approx(0.25, abs=0.02)
        assert outline["width"] / fall["width"] == pytest.approx(0.5, abs=0.01)
        assert (outline["y"] - fall["y"]) / fall["height"] * 30 == pytest.approx(AIR_S - 1 - airtime_s, abs=0.2)
        assert outline["height"] / fall["height"] * 30 == pytest.approx(airtime_s, abs=0.2)

        page.fill("#filter", "node 7")
        expect(rows).to_have_count(1)
        with page.expect_download() as saving:
            page.click("#download")
        assert json.loads(Path(saving.value.path()).read_text())["payload"] == b"Hi".hex()
        page.fill("#filter", "")
        rows.first.locator("button").press("Enter")
        expect(page.locator("#detail-summary")).to_have_text(MARKUP)
        expect(page.locator("#picture-note")).to_have_text("")
        expect(page.locator("#picture")).to_be_visible()
        page.keyboard.press("Escape")
        interrupt(process)

    expect(state).to_have_text("Reconnecting")
    with started(*live, "--protocol", "lora", "--web", re.search(r":(\d+)/", page.url)[1]):
        expect(state).not_to_have_text("Reconnecting")
        expect(rows.locator(".content")).to_have_text([MARKUP])


def test_a_replay_stays_with_the_terminals_advice_and_no_key_and_fits_a_phone(page, run_command, tmp_path):
    key, received = bytes(range(16)), []
    (keys := tmp_path / "keys.toml").write_text(f'version = 1\n[meshtastic]\nHillside = "{key.hex()}"')
    run_command("simulate", tmp_path / "a.zarr", "--protocol", "lora", "--sf", 7, "--snr", 5, "--sync-word", "0x34")
    page.set_viewport_size({"width": 360, "height": 740})
    page.on("websocket", lambda link: link.on("framereceived", lambda frame: received.append(str(frame))))
    words = ["--sync-word", "0x2B", "--decode", "meshtastic", "--keys", keys, "--web", 0]
    with shown(page, "replay", tmp_path / "a.zarr", *words) as process:
        expect(page.locator("#state")).to_have_text("Ended")
        advice = page.locator("#advice li").first.inner_text()
        assert "0x34" in advice and any(advice in line for line in process.stderr)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert received and not any(form in "".join(received) for form in (key.hex(), base64.b64encode(key).decode()))
        interrupt(process)


@pytest.mark.parametrize("command", ["scan", "demo"])
def test_scan_and_demo_show_their_packets(page, run_command, tmp_path, command):
    run_command("simulate", tmp_path / "a.zarr", "--protocol", "lora", "--sf", 7, "--snr", 5, "--text", "Hi!")
    with shown(page, command, *[tmp_path / "a.zarr"] * (command == "scan"), "--web", 0) as process:
        expect(page.locator("#state")).to_have_text("Ended")
        expect(page.locator("#packets .content")).to_have_text(["Hi!"] * (1 if command == "scan" else 2))
        expect(page.locator(".channel")).to_have_count(1)
        interrupt(process)
