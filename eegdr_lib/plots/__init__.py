"""Figures and page elements, in one style."""
