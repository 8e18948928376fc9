"""From a problem to a proven optimum, for any setting, sense and backend."""
