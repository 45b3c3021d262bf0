# Four classes, tested at a steeper depression angle.
name: eoc_depression
depression: 30
