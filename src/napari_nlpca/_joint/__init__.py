"""What frames share: registration and temporal fusion."""
