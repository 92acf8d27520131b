"""Which detections are acquired, and when. It does no signal processing, and serves every receiver."""
