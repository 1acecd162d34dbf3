"""Lay located frames on a map."""
