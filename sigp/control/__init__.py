"""Correction, certificate and fallback."""
