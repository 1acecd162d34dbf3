"""The calibration chain: arrays in, arrays out."""
