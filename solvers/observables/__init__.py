"""What can be asked of any equation. Each is written once, against the interface."""
