"""From a design to the evidence for each copy of each feature."""
