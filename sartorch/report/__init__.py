"""Pages and pictures, drawn from the values that they are given. Nothing here is public yet."""
