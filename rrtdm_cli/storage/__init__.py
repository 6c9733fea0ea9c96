"""Stage folders, manifests, locks, checkpoints and result tables."""
