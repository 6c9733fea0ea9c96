"""Tests and comparisons of an evaluation."""
