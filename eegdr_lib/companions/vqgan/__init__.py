"""Discrete codes and synthetic EEG (Upreti et al. 2025)."""
