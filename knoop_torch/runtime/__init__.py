"""What every stage needs from the machine: precision, randomness, memory, files, messages."""
