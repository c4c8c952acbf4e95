"""One pipeline over many recordings."""
