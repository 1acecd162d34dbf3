"""Plan blocks within the memory cap, run them, and record progress."""
