"""A model of y on the original columns: its terms, its families, its fit and its search."""
