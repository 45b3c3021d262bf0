experiment: recognizer
recognizer:
  members: [vehicle, target, level, texture, template]  # the cascade centres its chips, as template needs
  evidence: null  # validation holds out whole scenes here, so members that see the whole chip may earn their weight
  gated: false  # the gate and plain are for targets too faint for a prescreener
  parts: 0.0
  angles: []  # scenes are searched at about the depression angle that was trained on
  other_angles: []
