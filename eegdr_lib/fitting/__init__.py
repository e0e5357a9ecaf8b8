"""Batched optimisers and compiled CPU kernels."""
