"""The communicator, launchers, and failing together."""
