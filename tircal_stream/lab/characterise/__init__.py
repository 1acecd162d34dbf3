"""Measure an instrument's sharpness, focus, passbands and blackbodies."""
