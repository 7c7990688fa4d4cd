"""What is checked before and after a solve, and what the user is told of it."""
