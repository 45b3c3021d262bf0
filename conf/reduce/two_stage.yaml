_target_: sartorch.features.TwoStagePCA
n_components: null
energy: 0.95
