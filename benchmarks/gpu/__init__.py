"""All that is checked and timed in a GPU's first minutes: ``make gpu``."""
