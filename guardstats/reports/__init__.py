"""Tables and sentences. Nothing here estimates."""
