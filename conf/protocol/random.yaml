# A seeded share of each class is kept for testing.
name: random
test_fraction: 0.3
