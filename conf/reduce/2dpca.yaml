_target_: sartorch.features.TwoDPCA
n_components: null
energy: 0.95
