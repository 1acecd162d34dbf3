"""A product in other formats, a chunk at a time."""
