"""From a payload to what a stock LoRa chip needs to send it. Nothing here loads the receiver, or numpy."""

from sfstream.planner.planning import Plan, plan

__all__ = ["Plan", "plan"]
