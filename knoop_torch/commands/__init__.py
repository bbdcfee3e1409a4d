"""What each `knoop` subcommand does, once its arguments are read."""
