"""File formats, behind one detecting reader and one writer."""
