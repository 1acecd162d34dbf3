"""Where each band of a scanner sees the ground: arrays in, offsets out."""
