"""NOAA's AVHRR level-1b files."""
