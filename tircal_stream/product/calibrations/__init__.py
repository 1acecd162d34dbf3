"""Stored laboratory calibrations."""
