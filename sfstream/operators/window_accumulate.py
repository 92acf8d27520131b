"""The `window_accumulate` operator."""

from sfstream.rx.detection.window_accumulate import WindowAccumulate
from sfstream.stream.step_operator import StepOperator


class window_accumulate(StepOperator):
    """Sum dechirped rows over sliding sub-windows, along every slope that clock error and drift allow.

    `windows` are lengths in chirps; by default 8 to 128 for SFusion, and 8 for standard LoRa alone.
    `leads_per_s` is how many candidates noise alone hands on to `detect`. The windows share them by the square of
    their length, since long ones hunt the faintest packets. By default, each has up to its share of 160 among five.
    `share` scales that default: a receiver of many branches divides one budget among them.
    `coherent` adds phase between neighbours. The limits on ppm and drift are the channel's unless given.
    """

    step_type = WindowAccumulate
    is_budgeted = True
