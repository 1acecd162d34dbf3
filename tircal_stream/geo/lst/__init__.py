"""Land surface temperature."""
