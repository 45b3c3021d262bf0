experiment: pretrained
