"""Arrays, frames and targets as standardised tensors."""

TASKS = ("regression", "classification", "ordinal", "survival")
