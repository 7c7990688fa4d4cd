"""The data terms: of samples on a grid, and off it. Each keeps the contract of `DataTerm`."""
