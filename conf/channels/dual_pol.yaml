# The amplitudes of two complex polarisations, and their polarised and unpolarised parts. It needs data.bands=[VV,VH] or [HH,HV].
_target_: sartorch.preprocess.DualPolarization
bands: ${data.bands}
window: 3
