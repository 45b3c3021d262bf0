# Four classes, tested on T72s that are fitted out differently.
name: eoc_configuration
