"""The chain from counts to images, as a value. `order` shows it; `running` runs it."""
