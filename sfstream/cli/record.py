from pathlib import Path
from typing import Annotated

import typer

from sfstream.cli.groups import option_groups
from sfstream.cli.listening import DEFAULT_FREQ_HZ, Freqs, Listening
from sfstream.cli.options import Bandwidth, Force
from sfstream.cli.radio import RadioOptions, run_radio, start_radio
from sfstream.cli.terminal import counted


@option_groups
def record(
    output: Annotated[Path, typer.Argument(metavar="OUT.zarr", help="The recording to create.")],
    options: RadioOptions,
    freq: Freqs = None,
    bw: Bandwidth = 250e3,
    force: Force = False,
) -> None:
    """Save a radio's samples as a Zarr recording, until Ctrl-C or the end of --duration.

    Rate and centre are chosen as for `live`, so that the channels at --freq can be replayed.
    """
    from sfstream.io.overwriting import check_target
    from sfstream.rx.channel import Channel

    check_target(output, force, zarr=True)
    channels = [Channel(freq_hz, bw) for freq_hz in freq or [options.center_freq or DEFAULT_FREQ_HZ]]
    with options.open(channels) as radio:
        noted = Listening().remembered(channels)
        radio.settings["listening"] = {key: noted[key] for key in ("freqs_hz", "bandwidth_hz")}  # all that was given
        start_radio(radio, output, force, only_recording=True)
        run_radio(radio, lambda: counted(radio.health.samples, "sample"))
