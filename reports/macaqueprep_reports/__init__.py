"""macaqueprep's HTML reports, made from a derivatives folder and nothing else. Internal."""

import logging

from macaqueprep_reports.group_page import render_group_report
from macaqueprep_reports.pages import Page
from macaqueprep_reports.subject_page import render_subject_report

__all__ = ["Page", "render_group_report", "render_subject_report"]

logging.getLogger(__name__).addHandler(logging.NullHandler())
