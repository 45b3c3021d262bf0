# Murthy's: train on a seeded share of each class and test on the rest. The paper repeats 50 times.
name: random_fraction
fraction: 0.1
repeats: 10
size: [51, 41]  # the window that shadows and parts of vehicles are placed for
