"""The robust projection on the host: its slope, and that slope as a result."""
