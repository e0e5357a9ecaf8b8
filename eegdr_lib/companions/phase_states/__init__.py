"""An autoencoder of multichannel phase, to find recurring states (Furman)."""
