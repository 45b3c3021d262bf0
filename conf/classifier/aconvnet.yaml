experiment: aconvnet
