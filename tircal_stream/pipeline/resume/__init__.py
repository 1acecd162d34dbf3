"""What a run does about an earlier product at its output."""
