"""Curves for others to follow: OpenDSS controls, and inverters' settings files."""
