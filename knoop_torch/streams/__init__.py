"""Rows that are too many to hold or come in batches: their moments, samples and ranks."""
