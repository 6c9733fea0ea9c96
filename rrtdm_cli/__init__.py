"""National genetic evaluations with random regression test-day models."""

__version__ = "0.1.0"
