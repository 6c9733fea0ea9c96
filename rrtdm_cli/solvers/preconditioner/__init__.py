"""Approximate inverses of the equations, for conjugate gradients."""
