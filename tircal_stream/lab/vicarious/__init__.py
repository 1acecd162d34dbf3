"""Tie an instrument to another, or to measurements in the field."""
