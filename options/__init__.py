"""The shipped options files."""
