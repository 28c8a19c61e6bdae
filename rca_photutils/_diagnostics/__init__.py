"""Judging a model on stars, and the page that reports it."""
