"""Answers written to files, and read back."""

from ruinopt.analysis.report.files import FORMATS, NothingToSave, check_output, load_result, save
from ruinopt.analysis.report.page import html_page

__all__ = ["FORMATS", "NothingToSave", "check_output", "html_page", "load_result", "save"]
