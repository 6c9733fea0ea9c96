"""Mistakes that no single row shows: codes taken for data, labels spelled in two ways, impossible histories."""
