"""Speed against peers, and the accuracy tables of docs/. Run them from a checkout: ``python -m benchmarks.speed``."""
