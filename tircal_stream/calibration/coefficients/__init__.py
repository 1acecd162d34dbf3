"""Each line's gain and offset, from sound telemetry or from a laboratory calibration."""
