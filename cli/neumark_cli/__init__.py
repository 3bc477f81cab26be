"""The `neumark` command: arguments and printing only. Nothing here is a public Python interface."""
