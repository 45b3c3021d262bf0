"""One module a command. Each has ``run``, which returns whether all of its input could be used."""
