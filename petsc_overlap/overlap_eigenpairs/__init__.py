"""The lowest modes of the massless overlap operator: found, checked, stored and applied."""
