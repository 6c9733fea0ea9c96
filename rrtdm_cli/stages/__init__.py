"""One module a stage: load, call the mathematics, write."""
