"""Running experiments and the other commands. Nothing here is public: use the ``sartorch`` command."""
