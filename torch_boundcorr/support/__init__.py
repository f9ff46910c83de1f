"""Helpers for the whole package: messages, progress, dtypes, extras, the stored format, and torch's private names."""
