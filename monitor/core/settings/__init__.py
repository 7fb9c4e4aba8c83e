"""The TOML files that users write: schedules, models and the site, a module for each table."""
