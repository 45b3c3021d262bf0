# The Pauli channels of complex chips. It needs data.bands=[HH,HV,VV], with VH too or in the place of HV.
_target_: sartorch.preprocess.Pauli
bands: ${data.bands}
