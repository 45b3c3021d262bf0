experiment: kpca_nn
