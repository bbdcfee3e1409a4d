"""Signs in a table that its screening cannot be trusted. Each gives a note, or None."""
