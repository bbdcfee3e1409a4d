"""Which way each feature moves y, how much, and with which others."""
