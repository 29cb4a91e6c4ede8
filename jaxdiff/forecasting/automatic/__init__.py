"""The automatic forecast. docs/accuracy.md explains its method and the grounds for its constants."""
