"""Recorded blocks in; decisions, tables and the HTML report out."""
