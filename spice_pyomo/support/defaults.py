"""Defaults and choices, for the functions and the command line alike. The first choice is the
default. Nothing is imported here, so that `--help` is quick."""

AREAS, EPSILON, DISTRIBUTION = 10, 0.03, "uniform"
DEGREE, CUTOFF = 2, 1e-10
BASES = ("auto", "full", "sparse")
MOST_FULL_INPUTS, PER_INPUT = 40, 2.0
SAMPLES, SEED, CHECK_SAMPLES = 10_000, 0, 48
DELTA, MAX_ROUNDS = 0.05, 20

ENGINES = ("ipopt", "newton")
SWEEP_ENGINE = "newton"
UQ = ("spice", "mc")
METHODS = ("iterative", "direct")
MEASURES = ("quantile", "cvar")
UPDATES = ("recompute", "cumulative")
MULTIPLIERS = ("calibrated", "gaussian", "distribution-free")
DISPATCHES = ("file", "opf", "opf-each")
DC_LINES = ("fixed", "optimal")
