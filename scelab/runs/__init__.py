"""A run's folder, format 1.

This package is the format's one home: everything here both writes and reads.
"""

from scelab.runs.ownership import claim, is_same_run
from scelab.runs.records import arrays_of, load, read_summary, summary_of

__all__ = ["arrays_of", "claim", "is_same_run", "load", "read_summary", "summary_of"]
