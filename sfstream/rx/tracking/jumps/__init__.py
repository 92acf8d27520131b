"""All that is done about a jump of the carrier, as when a digital TCXO corrects itself.

Jumps are rare, so they are sought only where the data asks. The response depends on what is known of the chirps there.
"""
