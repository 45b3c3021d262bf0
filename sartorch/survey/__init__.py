"""From the user's files to named and located targets. Nothing here is public yet, and nothing prints."""
