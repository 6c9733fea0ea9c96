"""Gather what the report shows, chapter by chapter."""
