"""Sparse Cholesky factors of any symmetric matrix."""
