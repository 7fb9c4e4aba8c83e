"""Stand-ins for people and devices."""
