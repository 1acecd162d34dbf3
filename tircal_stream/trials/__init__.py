"""Runs that a user makes to try the calibrator: the demo and the benchmark."""
