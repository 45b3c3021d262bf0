"""Training and testing as a configuration says, and sweeps. Nothing here is public: use the ``sartorch`` command."""

CONF = "sartorch.conf"  #: the package of the Hydra configurations
