"""From the user's records and pedigree to checked tables: derived columns, edits and faults."""
