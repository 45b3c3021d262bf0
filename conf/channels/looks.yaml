# Sub-aperture looks of complex chips.
_target_: sartorch.preprocess.SubApertures
looks: 3
azimuth_axis: horizontal  # vertical for Sentinel-1
bandwidth: 0.8
centroid: null  # cycles a pixel; null estimates each chip's
