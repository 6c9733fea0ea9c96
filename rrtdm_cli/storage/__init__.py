"""Users' tables, stage folders, manifests and locks."""
