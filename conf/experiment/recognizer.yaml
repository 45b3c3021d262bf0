# @package _global_
# The recommended chip classifier, for any kind of target. The class's docstring explains each key.
stress: 200

recognizer:
  _target_: sartorch.classify.Recognizer
  members: [vehicle, target, level, plain, edges, texture]  # also template, or a classifier of your own
  without: []  # the members to leave out
  side: 128  # the largest working side; null works on the chips' own pixels
  zoom: null
  seed: ${seed}
  # How the members are weighted.
  evidence: 2.5  # standard errors by which those that see the whole chip must help; null lets them in freely
  max_validated: 3000
  early_exit: target
  gated: true  # weigh them a second time for faint chips
  # Augmentation.
  depression: 17  # of the training chips
  mirror_below: 150  # with fewer chips a class, train on mirror images too
  turns: [8, 16, 24]  # with very few, also on chips rotated by these degrees
  sure_lead: 0.5  # a chip with a narrower top-2 margin is tried again at small shifts; null tries all
  # The vehicle member.
  crop: 128
  window: 72
  area: 150
  shift: 2
  cell: 5
  parts: 0.5  # the share of the vehicles that are also learnt with a part hidden or added
  angles: [30]  # steeper depression angles to imitate; [] for none
  alpha: null  # the ridge penalty and the kernel's inverse width; null chooses them on the training chips
  gamma: null
  # The other members.
  other_angles: [30]
  other_alpha: null
  other_gamma: null
  keep_gain: false  # let texture use the absolute level
  # Every member's classifier.
  rank: 400
  weigh_channels: true
