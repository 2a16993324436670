"""Everything that learns how a plant behaves from its logs."""
