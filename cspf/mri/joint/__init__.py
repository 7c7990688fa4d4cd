"""The default model, which solves for the images of all coils together. See docs/method.md."""
