"""The model of the paper, which solves each coil alone. See docs/paper.md."""
