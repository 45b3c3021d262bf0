# Four classes, tested on other versions of the BMP2 and the T72.
name: eoc_version
