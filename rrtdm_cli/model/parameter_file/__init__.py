"""From the parameter file's text to a checked configuration."""
