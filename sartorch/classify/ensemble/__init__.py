"""The default recogniser's parts: a stacking ensemble, its members, and augmentation."""
