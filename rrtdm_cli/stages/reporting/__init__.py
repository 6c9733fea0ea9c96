"""Gather the report's chapters from the stages' folders."""
