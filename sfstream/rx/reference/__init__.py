"""The paper's receiver and its baselines. They borrow none of the default receiver's signal processing."""
