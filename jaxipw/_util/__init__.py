"""What every layer uses. Its modules are imported by name, so each loads only what it needs."""
