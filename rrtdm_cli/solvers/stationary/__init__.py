"""The papers' own iterations: Gauss-Seidel and the two steps."""
