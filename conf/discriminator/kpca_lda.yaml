experiment: kpca_lda
