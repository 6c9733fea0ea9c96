"""The parts of the stage `solve`."""
