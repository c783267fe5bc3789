"""A fit as one page of HTML, as the command line writes it. docs/reports.md describes the page."""

from mixmod.report._page import write_report

__all__ = ["write_report"]
