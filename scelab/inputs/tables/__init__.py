"""Tables of numbers, as text, workbooks or NumPy arrays."""
