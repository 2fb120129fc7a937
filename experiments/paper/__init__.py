"""Regenerates the tables and figures of Khoo and Ying."""
