experiment: cepstrum_svm
