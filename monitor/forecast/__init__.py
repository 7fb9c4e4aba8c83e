"""From tables of features and attacks to risk. Nothing here looks ahead, or at a clock."""
