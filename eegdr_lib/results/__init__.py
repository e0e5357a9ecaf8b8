"""Evaluation applied to a study: per method and fold, cached, and arranged for reading."""
