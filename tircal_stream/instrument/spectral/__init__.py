"""Planck's law over a band, and fits of its inverse. Units: K, µm, W m-2 sr-1 um-1."""
