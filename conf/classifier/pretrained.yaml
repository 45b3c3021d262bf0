experiment: pretrained
# The gate and plain are for targets too faint for a prescreener.
recognizer: {members: [vehicle, target, level, edges, texture], gated: false, parts: 0.0}
