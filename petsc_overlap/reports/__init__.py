"""Results as JSON, text and plots."""
