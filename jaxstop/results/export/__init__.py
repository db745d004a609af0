"""Formatting tables as plain text, Markdown, HTML, LaTeX, CSV and JSON."""
