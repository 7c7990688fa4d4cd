"""Finding what went wrong in the scanner, from the samples alone."""
