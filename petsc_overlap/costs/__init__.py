"""The one model of memory, of work and of errors, for admission, planning and forecasts."""
