"""The parts of the commands that apply a model to the user's files. Nothing here is public, and nothing prints."""
