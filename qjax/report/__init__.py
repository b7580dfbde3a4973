"""The plots and the page, made from plain data."""
