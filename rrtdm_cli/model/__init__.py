"""The parameter file, bases and covariances."""
