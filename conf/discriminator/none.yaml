# The cascade goes without this stage.
{}
