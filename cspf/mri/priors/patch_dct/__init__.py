"""The default prior: coil maps, and the weighted, steered DCT of every patch."""
