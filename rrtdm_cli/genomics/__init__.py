"""Packed genotypes, their checks and products, and the single-step prior."""
