"""BLUPF90's files, read and written."""
