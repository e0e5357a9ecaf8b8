"""Read-outs, latent quality, similarity and statistics. Arrays in, tidy tables out."""
