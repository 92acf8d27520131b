"""--ldro, from the command line to the frames, and through every file that notes it."""

import json

import numpy as np
import pytest

from sfstream import Channel, Implicit, SfstreamError
from sfstream.cli.listening import Listening
from sfstream.cli.saved_settings import filled_in
from sfstream.io.bursts.reader import read_bursts
from sfstream.phy.modem import Modem
from sfstream.protocols.lora import LoraFrame
from sfstream.protocols.transmission import Transmission
from sfstream.rx.channel import kinds_on
from sfstream.sim.link import bury, radiate

PAYLOAD = b"against the rule"


@pytest.fixture
def air(tmp_path):
    rng = np.random.default_rng(0)
    signal = radiate(Transmission(Modem(7, ldro=True), PAYLOAD), 500e3, rng)
    (bury(signal, 10, 500e3, 250e3, rng, 0.05, 0.05) * np.float32(0.05)).tofile(tmp_path / "a.cf32")
    return [tmp_path / "a.cf32", "--rate", "500k", "--sf", 7]


def is_received(done):
    return any(json.loads(line)["payload"] == PAYLOAD.hex() for line in done.out.splitlines())


@pytest.mark.parametrize("sf", [7, 12])
@pytest.mark.parametrize(("ldro", "forms"), [(None, {True, False}), (True, {True}), (False, {False})])
def test_frames_have_only_the_given_form(sf, ldro, forms):
    (kind,) = kinds_on(Channel(sf=sf, protocols="lora", implicit=Implicit(9, 5), ldro=ldro))
    assert {frame.ldro for frame in kind.frames} == forms
    frames = kind.header.frames(LoraFrame(sf, 5, 9).encode(bytes(9))[:8])
    assert {frame.ldro for frame in frames} == forms and sum(frames.values()) == pytest.approx(1)


def test_nothing_else_is_taken(run_command, air):
    assert "on or off" in run_command("replay", *air, "--ldro", "maybe").err
    with pytest.raises(SfstreamError, match="ldro must be"):
        Channel(ldro="off")


def test_off_overrides_a_remembered_on():
    assert filled_in(Listening(ldro="off"), Listening(ldro="on"))[0].words() == ["--ldro", "off"]


@pytest.mark.parametrize(("word", "ldro"), [(None, None), ("on", True), ("off", False)])
def test_it_reaches_the_receiver_and_the_fusion_host(run_command, air, tmp_path, word, ldro):
    bursts = tmp_path / "a.bursts"
    done = run_command("replay", *air, *["--ldro", word] * bool(word), "--json", "--bursts", bursts)
    assert is_received(done) == (word != "off") and (f"LDRO {word}" in done.err) == bool(word)
    assert {channel.ldro for channel in next(read_bursts(bursts)).channels} == {ldro}
    assert is_received(run_command("fuse", bursts, "--json")) == (word != "off")
    assert is_received(run_command("fuse", bursts, "--json", "--sf", 7)) == (word != "off")
    assert is_received(run_command("fuse", bursts, "--json", "--ldro", "on"))


def test_inspect_names_the_right_one(run_command, air, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Try --ldro on" in " ".join(run_command("inspect", *air, "--ldro", "off").out.split())
