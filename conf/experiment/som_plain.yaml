# @package _global_
# Ohno's conventional method: a smaller map with no constraint.
defaults:
  - som

steps:
  classifier:
    constrained: false
    som:
      grid: 26
