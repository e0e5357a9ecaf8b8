"""Latent factor analysis via dynamical systems, for event-related EEG (Turco and Houghton)."""
