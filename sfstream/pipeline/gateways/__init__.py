"""The fusion host: several gateways' recordings and bursts, fed in step into one receiver."""
