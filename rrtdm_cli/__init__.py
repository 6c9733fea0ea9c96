"""National genetic evaluations with random regression test-day models."""

__version__ = "0.2.0.dev0"
