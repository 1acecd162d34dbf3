"""The first pass: read the telemetry or a stored calibration, and give each line's coefficients."""
