"""Autoencoders of single-channel, single-band seconds of EEG (Kamm 2025)."""
