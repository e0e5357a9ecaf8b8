"""Whatever turns epochs into latents: one interface, one registry."""
