"""From files of genotypes to checked samples."""
