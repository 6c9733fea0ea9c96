"""From a table of records to the packed arrays that the operator reads."""
