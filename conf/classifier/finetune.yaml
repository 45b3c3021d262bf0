experiment: finetune
