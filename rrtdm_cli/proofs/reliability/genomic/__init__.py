"""Approximate reliabilities with genotypes. `genomic_gain.py` has the method."""
