"""Physical quantities from the stored results of an ensemble, with the errors of pyerrors."""
