_target_: sartorch.features.PCA
n_components: null
energy: 0.95
