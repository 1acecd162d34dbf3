"""Fit and renew a calibration, from frames or scans of a blackbody."""
