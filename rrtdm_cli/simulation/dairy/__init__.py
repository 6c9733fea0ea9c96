"""A dairy population, with herds, selection and test days."""
