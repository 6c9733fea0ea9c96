"""Interbull's files and IDs."""
