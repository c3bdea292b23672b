"""From a rejected model to a short formula that fits better, and what that changes."""
