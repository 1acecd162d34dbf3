"""Stores described in words, figures and pages."""
