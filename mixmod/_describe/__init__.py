"""Summaries of a fit, for a terminal, a notebook or a report."""
