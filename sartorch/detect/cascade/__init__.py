"""The whole system: a prescreener, a discriminator and a classifier, trained to fit each other."""
