"""The commands, their options, reports and plots."""
