"""The calibrated product: its layout, its writer, its checksums and its reader."""
