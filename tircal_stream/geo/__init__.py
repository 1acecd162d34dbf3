"""From calibrated frames to the ground: the archive, maps and land surface temperature."""
