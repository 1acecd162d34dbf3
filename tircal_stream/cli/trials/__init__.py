"""The commands that need no data of the user's own."""
