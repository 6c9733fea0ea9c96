"""The checks of calls, alleles and parents."""
