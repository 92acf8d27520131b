from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sfstream.cli.groups import option_groups
from sfstream.cli.listening import Listening
from sfstream.cli.radio import RadioOptions, run_radio, start_radio
from sfstream.cli.reporting import Bursts, Cores, Reporting
from sfstream.cli.terminal import announce_loading
from sfstream.cli.web import Web, page_at

SUGGESTED_RECORDING = "air.zarr"


@option_groups
def live(
    options: RadioOptions,
    listening: Listening,
    reporting: Reporting,
    record: Annotated[Path | None, typer.Option("--record", metavar="OUT.zarr", help="Save the samples too.")] = None,
    bursts: Bursts = None,
    cores: Cores = None,
    web: Web = None,
) -> None:
    """Receive packets from a radio, until Ctrl-C or the end of --duration.

    Without --device, the first radio found is used. Rate and centre are chosen to suit the channels.
    """
    from sfstream.cli.run_summary import Advice, RunSummary, inspect_command, inspect_steps
    from sfstream.cli.running import Progress
    from sfstream.cli.tuning import tune_radio

    reporting = reporting.implied_by(listening.preset)
    reporting.check(record, bursts=bursts)
    tuning, summary = tune_radio(listening, options.center_freq, options.rate), RunSummary()
    with page_at(web) as page, options.open(tuning.channels) as radio:
        channels = tuning.announced()
        radio.settings["listening"] = listening.remembered(channels)
        radio.settings |= {"decode": reporting.decoder.name} if reporting.decoder else {}
        summary.watch(radio)
        if page:
            page.watch(radio)
        announce_loading()
        packets, writer = reporting.receiver(radio, channels, listening.pipeline, bursts, cores)
        start_radio(radio, record, reporting.force)
        tally, progress = reporting.attach(packets, radio.start_time, writer), Progress()
        if page:
            advise = partial(summary.advice_so_far, radio, tally, channels)
            page.show(radio.settings["hardware"], tally, progress, summary.health, lambda: channels, advise)
        run_radio(radio, lambda: str(tally), progress=progress)
        summary.collect(radio)
        summary.health.clipped_samples = radio.health.clipped_samples  # it knows its converter's limits
    again = Advice(f"Run again with --record {SUGGESTED_RECORDING} --duration 60, while the node sends.")
    command = inspect_command(record or SUGGESTED_RECORDING, Listening(pipeline=listening.pipeline))
    summary.say(tally, channels, ([] if record else [again]) + inspect_steps(command))
