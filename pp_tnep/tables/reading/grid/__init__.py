"""The buses and branches that a net has."""
