"""What a noise model is, and its file."""
