"""Plumbing that every part may use: compiling, files, and imports on demand."""
