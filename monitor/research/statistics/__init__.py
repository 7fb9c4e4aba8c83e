"""Compare groups and conditions."""
