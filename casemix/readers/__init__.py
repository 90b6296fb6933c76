"""Users' files to tables of text, and that text to identifiers, levels, numbers and dates."""
