"""The loop over several periods, which ramps and stores join."""
