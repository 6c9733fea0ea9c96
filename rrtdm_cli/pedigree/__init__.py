"""Order, checks, inbreeding, groups and the product with the inverse relationship matrix."""
