"""The commands. Errors become exit statuses here and nowhere else."""
