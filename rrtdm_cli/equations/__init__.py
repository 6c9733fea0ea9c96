"""The packed records, the layout of the unknowns and the operator."""
