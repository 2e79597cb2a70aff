"""The public tests, one file a hypothesis: check the input, sweep, and finalise."""
