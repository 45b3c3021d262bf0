# The split that the data carries.
name: given
