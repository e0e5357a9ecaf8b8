"""Four more ways to reduce EEG, each with a chapter. The benchmark never depends on them."""
