experiment: binary_svm
