"""Checks for the ways in which equal providers can come to look different."""
