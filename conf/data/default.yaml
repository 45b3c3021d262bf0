root: null  # a folder of labelled data; null simulates it
band: null  # which band of a multi-band file, from 1
scale: auto  # what pixel values are: auto, amplitude, power or db
simulate:
  per_class: 120  # training chips a class, and as many test chips
