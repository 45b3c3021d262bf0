# No reduction before BEST.
{}
