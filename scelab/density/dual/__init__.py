"""The smooth dual, which estimates W_inf, W'_inf and the potential sharply, and proves nothing."""
