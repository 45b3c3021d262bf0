# No test set: fit on every label. The figures come from cross-validation, which takes a fit for each fold.
name: all
folds: 5  # 0 gives no figures
