"""Solve some herds anew between evaluations."""
