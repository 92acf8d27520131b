from pathlib import Path
from typing import Annotated

import typer

from sfstream.cli.groups import option_groups
from sfstream.cli.listening import DEFAULT_FREQ_HZ, Listening
from sfstream.cli.radio import RadioOptions, run_radio, start_radio
from sfstream.cli.reporting import Bursts, Reporting
from sfstream.cli.terminal import announce_loading


@option_groups
def live(
    options: RadioOptions,
    listening: Listening,
    reporting: Reporting,
    record: Annotated[Path | None, typer.Option("--record", metavar="OUT.zarr", help="Save the samples too.")] = None,
    bursts: Bursts = None,
) -> None:
    """Receive packets from a radio, until Ctrl-C or the end of --duration.

    Without --device, the first radio found is used. Rate and centre are chosen to suit the channels.
    """
    reporting.check(record, bursts=bursts)
    channels = listening.channels([options.center_freq or DEFAULT_FREQ_HZ])
    with options.open(channels) as radio:
        announce_loading()
        packets, writer = reporting.receiver(radio, channels, listening.pipeline, bursts)
        start_radio(radio, record, reporting.force)
        tally = reporting.attach(packets, radio.start_time, writer)
        run_radio(radio, lambda: str(tally))
