_target_: sartorch.features.AlternativeTwoDPCA
n_components: null
energy: 0.95
