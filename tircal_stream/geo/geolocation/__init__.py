"""Where on the Earth each pixel of a frame lies."""
