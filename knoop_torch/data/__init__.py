"""From what users have (arrays, frames, files, streams) to standardised tensors."""
