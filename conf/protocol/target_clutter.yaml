# Eryildirim's: targets at 17 and at 15 degrees, each against clutter from scenes of its own.
name: target_clutter
size: 128  # of a clutter chip
train_random: 8000
train_brightest: 2000
test_random: 11000
test_brightest: 1200
