"""Ships at sea and in port, varied widely enough that a detector trained on them alone works on real images.

A scene is built as a map of mean power, in which the open sea is 1 (0 dB). It is then convolved with the point spread
function (PSF), speckled, upsampled and mapped to a product's values. Lengths are in pixels before upsampling, unless a
comment says "final pixels". Angles are in radians.

All ranges and probabilities are empirical: they were set by eye and by statistics of SSDD's training images, and come
from no scattering model. The built-in ``ships`` model was trained on these scenes, which depend on the order of draws.
"""
