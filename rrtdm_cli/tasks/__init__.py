"""What the commands do that is no stage."""
