"""Reliabilities: exact, sampled and approximate."""
