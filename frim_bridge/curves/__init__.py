"""Statements about a curve: its posterior, its draws and its band."""
