"""Ports: the modes of a duct's cross-section, under its own walls and media."""
