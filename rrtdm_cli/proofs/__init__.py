"""What is published from a solution."""
