"""The greenop service, command line and file readers."""
