"""Counts and a device in, a key length out. docs/analysis.md has the formulas.

Lemmas and theorems are numbered as in arXiv:2605.11767.
"""
