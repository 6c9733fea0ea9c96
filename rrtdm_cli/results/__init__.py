"""Read finished stages back."""
