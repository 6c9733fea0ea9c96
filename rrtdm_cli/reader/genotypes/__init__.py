"""Files of genotypes, each brought to one form: a row of two-bit calls for each marker, on disk."""
