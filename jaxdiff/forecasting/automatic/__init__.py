"""The automatic forecast. docs/learnt-forecaster.md explains its method."""
