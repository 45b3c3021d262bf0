experiment: pca_svm
