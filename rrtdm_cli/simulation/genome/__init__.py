"""Chromosomes dropped through the dairy population: its loci, its markers and their files."""
