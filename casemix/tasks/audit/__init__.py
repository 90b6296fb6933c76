"""Sealed runs, described and compared in words."""
