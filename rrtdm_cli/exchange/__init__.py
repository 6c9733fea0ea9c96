"""Other people's formats: Interbull and BLUPF90 files, and the report."""
