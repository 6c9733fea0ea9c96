"""The keys of the parameter file."""
