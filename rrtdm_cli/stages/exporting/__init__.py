"""The parts of the stage `export` that go beyond one model's table."""
